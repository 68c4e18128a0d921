"""The error of a model of a sparse tensor, where ‖B‖² − ‖core‖² is all rounding."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckeralt as ta
from tuckeralt._tensors import sparse_distance

from .. import textbook as tb

SIDE, BLOCK = 3000, 20


def block_and_tail(dtype, each):
    """A block of rank 1 and norm 1, and a diagonal of equal entries. Also the tail's share."""
    vector = np.linspace(1, 2, BLOCK) / np.linalg.norm(np.linspace(1, 2, BLOCK))
    block, tail = np.einsum("i,j,k", vector, vector, vector), np.arange(BLOCK, SIDE)
    coords = np.concatenate([np.nonzero(block), [tail] * 3], 1)
    values = np.append(block, np.full(len(tail), each)).astype(dtype)
    return ta.SparseTensor(coords, values), each * len(tail) ** 0.5


@pytest.mark.parametrize(("dtype", "each"), [("f4", 3e-6), ("c8", 3e-6), ("f8", 1e-13)])
def test_a_tiny_error_is_reported_and_a_bound_holds_or_is_refused(dtype, each):
    tensor, tail = block_and_tail(dtype, each)
    assert ta.tucker(tensor, 1).relative_error == pytest.approx(tail, 1e-3)
    result = ta.tucker(tensor, error=1.1 * tail)
    assert (result.rank, result.relative_error) == ((1, 1, 1), pytest.approx(tail, 1e-3))
    with pytest.raises((MemoryError, ValueError), match="sparse"):
        ta.tucker(tensor, error=tail / 5.5, memory="4MB")


@pytest.mark.parametrize("noise", [0.085, 0.5])
def test_long_fibres_in_single_precision_do_not_spoil_the_error(rng, noise):
    dense = (1.1 + noise * rng.standard_normal((50_000, 2, 2)).round()).astype("f4")
    tensor = ta.SparseTensor(np.nonzero(dense), dense[dense != 0])
    result = ta.hooi(tensor, 1, tol=0, max_sweeps=2)
    error = tb.true_error(dense, *result)
    assert result.relative_error == pytest.approx(error, 1e-7)
    for bound in error * (1 - 1e-4), error * (1 + 1e-4):
        assert tb.true_error(dense, *ta.tucker(tensor, error=bound)) <= bound


@given(
    shape=st.lists(st.integers(1, 7), min_size=2, max_size=4),
    dtype=st.sampled_from(["f4", "f8", "c16"]),
    noise=st.sampled_from([1, 1e-5, 1e-11]),
    seed=st.integers(0, 99),
)
def test_the_distance_is_that_of_the_dense_tensors(shape, dtype, noise, seed):
    rng = np.random.default_rng(seed)
    modes = [mode for mode in range(len(shape)) if rng.random() < 0.8]
    ranks = [min(n, 2) if mode in modes else n for mode, n in enumerate(shape)]
    core = tb.gaussian(ranks, dtype, seed)
    factors = {m: tb.gaussian((shape[m], ranks[m]), dtype, seed + m) for m in modes}
    model = tb.double(core)
    for mode, factor in factors.items():
        factor[1:] *= rng.random(factor[1:].shape) < 0.4
        model = tb.times(model, tb.double(factor), mode)
    stray = tb.gaussian(shape, dtype, seed) * (rng.random(shape) < 0.2)
    dense = (model + noise * stray).astype(dtype)
    entries = np.array(np.nonzero(dense)), dense[dense != 0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse_distance, "DENSE_ENTRIES", 20)
        patch.setattr(sparse_distance.Contraction, "step_for", lambda _: 9)
        got = sparse_distance.squared_distance(*entries, shape, core, factors) ** 0.5
    expected = np.linalg.norm(dense - model)
    assert got == pytest.approx(expected, rel=1e-6, abs=1e-14 * np.linalg.norm(model))
