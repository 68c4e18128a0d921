"""Varimax."""

import numpy as np
import pytest
import xarray as xr
import xeofs
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tuckeralt import analysis
from tuckeralt.analysis._components import varimax

from .. import textbook as tb


def congruence(columns, others):
    columns, others = (each / np.linalg.norm(each, axis=0) for each in (columns, others))
    return abs(columns.conj().T @ others).max(1).min()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_it_finds_the_rotation_of_xeofs():
    """That scales the components by their deviations, and then normalises the rows."""
    matrix = xr.DataArray(tb.low_rank((40, 30), (4, 4)), {"t": range(40), "x": range(30)})
    peer = xeofs.single.EOF(4, solver="full").fit(matrix, "t")
    expected = xeofs.single.EOFRotator(4, rtol=1e-14, max_iter=9999).fit(peer).components().values.T
    model = analysis.fit(matrix, 4, center="t")
    loadings = (model.factors["x"] * model.explained_variance["x"] ** 0.5).values
    rotation = varimax(loadings / np.linalg.norm(loadings, axis=1, keepdims=True))
    assert congruence(loadings @ rotation, expected) == pytest.approx(1, abs=1e-8)


@settings(max_examples=10)
@given(st.sampled_from([float, complex]), st.integers(0, 99))
def test_sparse_parts_are_found_and_the_fit_is_unchanged(dtype, seed):
    parts = [
        np.eye(3)[np.arange(n) % 3] * tb.gaussian((n, 1), dtype, seed + n) for n in (30, 24, 21)
    ]
    tensor = tb.expand(tb.gaussian((3, 3, 3), dtype, seed), parts)
    model = analysis.fit(tensor, 3)
    rotated = model.rotate()
    assert_allclose(rotated.reconstruct(), tensor, atol=1e-10)
    for axis, (dim, factor) in enumerate(rotated.factors.items()):
        assert congruence(factor.values, parts[axis]) > 0.98
        energies = (abs(factor.values.conj().T @ tb.unfold(tensor, axis)) ** 2).sum(1)
        assert_allclose(rotated.explained_variance[dim], energies / energies.sum())
        assert energies.tolist() == sorted(energies, reverse=True)
    assert model.rotate("dim_1").factors["dim_0"].equals(model.factors["dim_0"])
