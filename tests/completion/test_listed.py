"""Least squares on observed entries."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb

X = tb.low_rank((16, 14, 12), (3, 2, 2), noise=0.002)
COORDS = np.array(np.nonzero(tb.gaussian(X.shape, seed=5) > 0.5))
VALUES = X[tuple(COORDS)]


@given(st.lists(st.integers(1, 7), min_size=2, max_size=5), st.integers(0, 400), st.data())
def test_at_gives_the_entries_of_the_model(shape, count, data):
    modes = data.draw(st.lists(st.sampled_from(range(len(shape))), min_size=1, unique=True))
    result = ta.hosvd(tb.gaussian(shape, "c16"), 3, modes=modes)
    coords = np.random.default_rng(0).integers(0, np.array(shape)[:, None], (len(shape), count))
    assert_allclose(result.at(coords), tb.expand(*result, modes)[tuple(coords)], atol=1e-12)


@pytest.mark.parametrize("ridge", [0, 0.05])
@pytest.mark.parametrize(
    ("rank", "modes"), [((3, 2, 2), None), ((2, 2), (2, 1)), ((5, 2, 2), None)]
)
def test_the_gradient_of_the_stated_cost_vanishes(rng, ridge, rank, modes):
    weights = rng.uniform(0.5, 3, len(VALUES))
    options = {"weights": weights, "ridge": ridge, "modes": modes, "tol": 1e-9}
    result = ta.complete(COORDS, VALUES, rank, **options)
    model = result.to_tensor()
    slope, misfit = -ridge * model, VALUES - model[tuple(COORDS)]
    slope[tuple(COORDS)] += weights * misfit
    assert abs(result.transform(slope)).max() < 1e-7
    assert abs(tb.unfold(slope, 1) @ tb.unfold(model, 1).T).max() < 1e-7
    assert result.relative_error**2 == pytest.approx(weights @ misfit**2 / (weights @ VALUES**2))
    assert np.all(np.diff(result.history.objective) > -1e-12)


def test_a_repeated_entry_is_one_of_twice_the_weight():
    twice = ta.complete(np.c_[COORDS, COORDS[:, :99]], np.r_[VALUES, VALUES[:99]], 2, tol=1e-9)
    heavy = ta.complete(COORDS, VALUES, 2, weights=1 + (np.arange(len(VALUES)) < 99), tol=1e-9)
    assert_allclose(twice.to_tensor(), heavy.to_tensor(), atol=1e-6)


@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_fiftieth_of_the_entries_is_enough(rng, init):
    tensor = tb.low_rank((100, 100, 100), (4, 4, 4))
    result = ta.tucker(tensor, 4, mask=rng.random(tensor.shape) < 0.02, init=init)
    assert tb.true_error(tensor, *result) < 1e-9
    assert result.sweeps < 60


def test_thin_data_is_named_and_gives_finite_output():
    with pytest.warns(UserWarning, match="no entry is observed in slice 16 of mode 0"):
        assert not ta.complete(COORDS, VALUES, 2, shape=(17, 14, 12)).to_tensor()[16].any()
    mask = np.ones(X.shape, bool)
    mask[:, 3] = False
    with pytest.warns(UserWarning, match="slice 3 of mode 1"):
        assert np.isfinite(ta.tucker(X, 2, mask=mask).core).all()
    with pytest.warns(UserWarning, match="too few entries|no entry") as caught:
        result = ta.complete(COORDS[:, ::20], VALUES[::20], 4, shape=X.shape)
    assert any("unknowns" in str(each.message) for each in caught)
    assert np.isfinite(result.to_tensor()).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": -np.ones(len(VALUES))}, "not negative"),
        ({"weights": np.ones(3)}, "one for each"),
        ({"weights": 0 * VALUES}, "no entry is observed"),
        ({"ridge": -1}, "ridge"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        ta.complete(COORDS, VALUES, 2, **options)
