"""Sparse tensors against the same tensors made dense."""

import re

import numpy as np
import pytest
import pyttb
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt._tensors import contraction

from .. import textbook as tb


def scattered(shape, count, dtype="f8", seed=0):
    coords = np.random.default_rng(seed).integers(0, np.array(shape)[:, None], (len(shape), count))
    return ta.SparseTensor(coords, tb.gaussian(count, dtype, seed), shape)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=5), st.integers(0, 150), st.data())
def test_any_shape_and_modes(shape, count, data):
    tensor = scattered(shape, count, data.draw(st.sampled_from(["f8", "c16"])))
    modes = data.draw(st.lists(st.sampled_from(range(len(shape))), min_size=1, unique=True))
    rank, dense = [data.draw(st.integers(1, shape[m])) for m in modes], tensor.to_tensor()
    for method, options in (ta.tucker, {}), (ta.hosvd, {}), (ta.hosvd, {"sequential": True}):
        result = method(tensor, rank, modes=modes, **options)
        assert result.relative_error == pytest.approx(
            tb.true_error(dense, *result, modes), abs=1e-9
        )
        assert ta.kkt_residual(tensor, result) == pytest.approx(
            ta.kkt_residual(dense, result), abs=1e-9
        )
    assert result.relative_error == pytest.approx(
        ta.hosvd(dense, rank, modes=modes, sequential=True).relative_error, abs=1e-7
    )
    for method in ta.tucker, ta.hosvd:
        assert tb.true_error(dense, *method(tensor, error=0.5, modes=modes), modes) <= 0.5


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("block", [2**24, 2**14])
def test_the_compiled_product_and_pieces(monkeypatch, dtype, block):
    monkeypatch.setattr(contraction, "BLOCK_ENTRIES", block)
    tensor, rank = scattered((300, 170, 90), 400_000, dtype), (7, 9, 11)
    options = {"init": tb.orthonormal(tensor.shape, rank, dtype), "tol": 0, "max_sweeps": 2}
    ours, dense = (ta.hooi(x, rank, **options) for x in (tensor, tensor.to_tensor()))
    assert_allclose(
        ours.history.objective, dense.history.objective, 1e-3 if dtype == "f4" else 1e-10
    )


@pytest.mark.parametrize("modes", [None, (0,), (2, 0)])
def test_long_modes_with_empty_slices(modes):
    tensor = scattered((1500, 2, 700), 650)
    dense = tensor.to_tensor()
    best = ta.hosvd(dense, 2, modes=modes).relative_error
    assert ta.hosvd(tensor, 2, modes=modes).relative_error == pytest.approx(best)
    result = ta.tucker(tensor, 2, modes=modes)
    assert tb.true_error(dense, *result, modes) == pytest.approx(result.relative_error)
    assert result.relative_error <= best + 1e-5
    for method in ta.tucker, ta.hosvd:
        assert tb.true_error(dense, *method(tensor, error=0.97, modes=modes), modes) <= 0.97


def test_the_types_of_other_libraries():
    import sparse

    dense = scattered((6, 5, 4), 40).to_tensor()
    coords = np.array(np.nonzero(dense))
    twice = np.tile(coords, 2), np.tile(dense[dense != 0], 2) / 2
    for tensor in (
        ta.SparseTensor(*twice, dense.shape),
        scipy.sparse.coo_array((twice[1], tuple(twice[0])), dense.shape),
        sparse.COO(dense),
        sparse.GCXS(dense),
        pyttb.sptensor(coords.T, dense[dense != 0][:, None], dense.shape),
        torch.tensor(dense).to_sparse(),
    ):
        result = ta.hooi(tensor, 2)
        assert_allclose(result.to_tensor(), ta.hooi(dense, 2).to_tensor(), atol=1e-7)
        assert isinstance(result.core, torch.Tensor) == isinstance(tensor, torch.Tensor)
    with pytest.raises(ValueError, match="filled with nan"):
        ta.tucker(sparse.COO.from_numpy(dense, fill_value=np.nan), 2)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_an_exact_fit_keeps_its_digits_at_any_scale(scale):
    tensor = ta.SparseTensor([[0, 5, 9999]] * 3, scale * np.array([1, 1e-3, 1e-11]))
    assert ta.tucker(tensor, 2).relative_error == pytest.approx(1e-11, 1e-3)


def test_nothing_of_the_dense_size_is_formed():
    tensor = scattered((10**5,) * 3, 3000)
    assert tb.peak_bytes(lambda: ta.tucker(tensor, 4)) < 10**8
    result = ta.tucker(tensor, 4)
    heaviest = np.sort(tensor.values**2)[-4:].sum() / (tensor.values**2).sum()
    assert result.relative_error**2 <= 1 - heaviest + 1e-6
    assert ta.diagnostics.check(tensor, result, tol=1e-3).stationary
    assert ta.plot.summary(result, tensor).axes
    with pytest.raises(MemoryError, match=r"needs about \d+[GT]B"):
        ta.tucker(tensor, 3000)
    top = np.sort(abs(tensor.values))[::-1][:3]
    assert_allclose(ta.plot.spectra(tensor).axes[0].lines[0].get_ydata()[:3], top, 0.1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[0, -1], [0, 1]], [1, 2]), "index -1 is outside mode 0"),
        (([[0, 1], [0, 5]], [1, 2], (2, 5)), "index 5 is outside mode 1"),
        (([[0, 1], [0, 1], [1, 1]], [1, 2, 3]), "order × count"),
        (([[0.5], [1]], [1]), "integers"),
        (([[0], [1]], [np.nan]), r"value at \(0, 1\) is nan"),
    ],
)
def test_bad_entries(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ta.SparseTensor(*arguments)


@pytest.mark.parametrize(("name", "splatt"), [("flights3", 0.96882), ("codex_m", 0.870397)])
def test_the_errors_that_splatt_reaches(data, name, splatt):
    assert ta.tucker(ta.read_tensor(data / f"{name}.npz"), 10).relative_error < splatt + 1e-4


def test_a_refused_bound_names_the_lowest_rank_that_reaches_the_other():
    block = np.einsum("i,j,k", *[np.linspace(0.5, 1.5, 20)] * 3)
    diagonal = np.tile(np.arange(20, 3000), (3, 1))  # an error of 3e-6 √2980 = 1.6e-4 at rank 1
    values = np.r_[block.ravel(), np.full(2980, 3e-6 * np.linalg.norm(block))]
    coords = np.hstack([np.indices(block.shape).reshape(3, -1), diagonal])
    with pytest.raises(ValueError, match=r"0.0002 is reached at rank \(1, 1, 1\)"):
        ta.tucker(ta.SparseTensor(coords, values.astype("f4")), error=3e-5)


def test_a_bound_out_of_reach_is_refused_with_one_that_is_not():
    rng, shape = np.random.default_rng(0), (2000, 1000, 50)
    coords = np.stack([rng.integers(0, side, 20000) for side in shape])
    tensor = ta.SparseTensor(coords, 1.0 + rng.poisson(2, 20000), shape)
    for options in {}, {"memory": "10MB"}:
        with pytest.raises(ValueError, match="out of reach") as refusal:
            ta.tucker(tensor, error=0.5, **options)
    reached = float(re.search(r"An error of ([\d.]+) is", str(refusal.value))[1])
    assert ta.tucker(tensor, error=reached, memory="10MB").relative_error <= reached < 1
