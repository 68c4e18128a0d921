"""Sums over many samples keep their digits in single precision."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt.nn._projection.stream import cascade
from tuckeralt.sklearn import MultilinearPCA


def pressures(count=60_000):
    rng = np.random.default_rng(0)
    pattern = np.outer(rng.standard_normal(4), rng.standard_normal(3))
    return (101325 + 10 * rng.standard_normal((count, 1, 1)) * pattern).astype("f4")


@pytest.mark.parametrize("center", [True, False])
def test_variances_around_a_large_offset(center):
    x = pressures()
    pca = MultilinearPCA(1, center=center).fit(x)
    features = np.einsum("nij,ia,jb->n", x.astype("f8"), *(f.astype("f8") for f in pca.factors_))
    share = features.var() / x.astype("f8").var(0).sum()
    assert_allclose(pca.explained_variance_, features.var(ddof=1), 1e-3)
    assert_allclose(pca.explained_variance_ratio_, 1 if center else share, 1e-3)
    assert pca.explained_variance_ratio_.dtype == np.float32


def test_the_mean_of_a_projection_around_a_large_offset():
    x = pressures()
    layer = ta.nn.Projection.fit(torch.tensor(x).split(500), error=0.1)
    assert_allclose(layer.mean, x.astype("f8").mean(0), 1e-7)
    assert layer(torch.tensor(x)).shape == (len(x), 1, 1)


@pytest.mark.parametrize("count", [1, 63, 64, 65, 4096, 50_001])
def test_a_cascaded_sum(count):
    total = cascade(np.add, [np.float32(0.1)] * count)
    assert total == pytest.approx(0.1 * count, 2e-6)  # one by one, the last is off by 3e-4


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_repeated_entries_add_up_exactly(library):
    coords, values = np.zeros((2, 100_000), int), np.full(100_000, 0.1, "f4")
    tensor = (
        ta.SparseTensor(coords, values)
        if library == "numpy"
        else torch.sparse_coo_tensor(coords, values, check_invariants=True)
    )
    assert abs(float(ta.hosvd(tensor, 1).core[0, 0])) == pytest.approx(10_000, 1e-6)
