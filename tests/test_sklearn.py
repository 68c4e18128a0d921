"""The transformer, against scikit-learn's own checks and its PCA."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.utils.estimator_checks import parametrize_with_checks

from tuckeralt.sklearn import MultilinearPCA

from . import textbook as tb

X = 3 + tb.low_rank((60, 8, 6), (9, 3, 2), noise=0.01)


@parametrize_with_checks([MultilinearPCA(), MultilinearPCA(1)])
def test_the_estimator_checks(estimator, check):
    check(estimator)


def test_on_vectors_it_is_pca():
    flat = X.reshape(60, -1)
    ours, theirs = MultilinearPCA(4).fit(flat), PCA(4).fit(flat)
    assert_allclose(abs(ours.transform(flat)), abs(theirs.transform(flat)), atol=1e-4)
    assert_allclose(ours.explained_variance_, theirs.explained_variance_, 1e-6)
    assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, 1e-6)


@pytest.mark.parametrize("data", [X, X.reshape(60, -1)])
def test_what_is_not_explained_is_the_error(data):
    fitted = MultilinearPCA((3, 2), shape=(8, 6)).fit(data)
    misfit = np.sum((fitted.inverse_transform(fitted.transform(data)) - data) ** 2)
    assert misfit / np.sum((X - X.mean(0)) ** 2) == pytest.approx(
        1 - fitted.explained_variance_ratio_.sum()
    )
    assert fitted.get_feature_names_out().tolist() == [f"multilinearpca{i}" for i in range(6)]


def test_by_default_nothing_is_lost():
    fitted = MultilinearPCA().fit(X)
    assert_allclose(fitted.inverse_transform(fitted.transform(X)), X)
    with pytest.raises(ValueError, match="those of fit had"):
        fitted.transform(X[..., :4])


def test_a_share_of_the_variance_is_asked_for_by_its_error():
    flat = X.reshape(60, -1)
    assert MultilinearPCA(error=0.03**0.5).fit(flat).rank_ == (PCA(0.97).fit(flat).n_components_,)
    assert MultilinearPCA(error=0.03**0.5).fit(X).explained_variance_ratio_.sum() >= 0.97
