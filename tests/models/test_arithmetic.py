"""Arithmetic on models, against dense arithmetic and against pyttb and tntorch."""

import numpy as np
import pytest
import scipy.sparse
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt import plot

from .. import textbook as tb

from_factors = ta.TuckerResult.from_factors
SHAPES = st.lists(st.integers(1, 7), min_size=2, max_size=4).map(tuple)


@st.composite
def models(draw, shape):
    """A model of some modes, whose ranks may exceed their sizes, and its entries."""
    modes = draw(st.lists(st.integers(0, len(shape) - 1), min_size=1, unique=True))
    ranks = {mode: draw(st.integers(1, 4)) for mode in modes}
    dtype, seed = draw(st.sampled_from([float, complex])), draw(st.integers(0, 99))
    dense = core = tb.gaussian([ranks.get(m, n) for m, n in enumerate(shape)], dtype, seed)
    factors = [tb.gaussian((shape[m], ranks[m]), dtype, seed + 1 + m) for m in modes]
    for mode, factor in zip(modes, factors, strict=True):
        dense = tb.times(dense, factor, mode)
    return from_factors(core, factors, modes), dense


def check(model, dense):
    assert model.shape == dense.shape
    assert_allclose(model.to_tensor(), dense, atol=1e-11)
    for factor in model.factors:
        assert_allclose(factor.conj().T @ factor, np.eye(factor.shape[1]), atol=1e-13)


@given(st.data(), SHAPES)
def test_sums_scaling_and_inner_products(data, shape):
    (a, x), (b, y) = data.draw(models(shape)), data.draw(models(shape))
    pairs = (a, x), (a + b, x + y), (a - b, x - y), (-a, -x), (2j * a, 2j * x), (a / 4, x / 4)
    for model, dense in *pairs, (3 - a, 3 - x), (sum([a, b]), x + y), (np.float64(2) * a, 2 * x):
        check(model, dense)
    assert a.norm() == pytest.approx(np.linalg.norm(x))
    assert a.inner(b) == pytest.approx(np.vdot(x, y)) == a.inner(y)


@given(st.data(), SHAPES)
def test_operations_along_a_mode(data, shape):
    (a, x), mode = data.draw(models(shape)), data.draw(st.integers(0, len(shape) - 1))
    matrix = tb.gaussian((data.draw(st.integers(1, 9)), shape[mode]), complex)
    check(a.times(matrix, mode), tb.times(x, matrix, mode))
    check(a.times(scipy.sparse.csr_array(matrix), mode), tb.times(x, matrix, mode))
    check(a.times(matrix[0], mode), np.tensordot(matrix[0], x, (0, mode)))
    check(a.sum(mode), x.sum(mode))
    check(a.mean(mode - len(shape)), x.mean(mode))
    assert a.mean(range(len(shape))) == pytest.approx(x.mean())
    for pick in -1, slice(None, None, -2), [0, 0, -1], np.arange(shape[mode]) % 2 == 0:
        check(a.select(region := (*[slice(None)] * mode, pick, ...)), x[region])
    longer = (*shape[:mode], 3, *shape[mode + 1 :])
    b, y = data.draw(models(longer))
    check(ta.concatenate([a, b, a], mode), np.concatenate([x, y, x], mode))


def huge(seed):
    factors = [tb.gaussian((20_000, 5), seed=seed + mode) for mode in range(3)]
    return from_factors(tb.gaussian((5, 5, 5), seed=seed), factors)


def test_a_huge_model_is_never_expanded():
    a, b = huge(0), huge(3)

    def work():
        assert (a + b).norm() ** 2 == pytest.approx(a.norm() ** 2 + 2 * a.inner(b) + b.norm() ** 2)
        assert (
            ta.tucker(a + b - b, error=1e-10).rank == ta.hosvd(a + a, error=1e-10).rank == (5,) * 3
        )
        assert ta.concatenate([a, b], 1).mean(0).select(np.s_[::2]).shape == (20_000, 20_000)
        assert ta.hooi(a, 8).relative_error < 1e-14

    assert tb.peak_bytes(work) < 60e6


@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
def test_the_norm_of_a_small_difference_keeps_its_digits(scale):
    a, b = scale * huge(0), scale * huge(3)
    assert ((a + 1e-12 * b) - a).norm() == pytest.approx(1e-12 * b.norm(), rel=1e-3)
    assert (a - a).norm() < 1e-14 * a.norm()


X = tb.decaying((14, 12, 10), 1.0)
A = ta.tucker(X, (6, 5, 4))


@pytest.mark.parametrize(
    "options",
    [{"rank": 2}, {"rank": (9, 3, 4)}, {"rank": {2: 2, 0: 3}}, {"error": 0.3}, {"rank": 0.1}],
)
@pytest.mark.parametrize("call", [ta.tucker, ta.hosvd])
@pytest.mark.parametrize("model", [A, ta.tucker(X, {1: 5})])
def test_a_smaller_model_is_that_of_the_entries(model, call, options):
    found, expected = call(model, **options), call(dense := model.to_tensor(), **options)
    assert (found.rank, found.modes) == (expected.rank, expected.modes)
    assert found.relative_error == pytest.approx(tb.true_error(dense, *found, found.modes))
    assert found.relative_error == pytest.approx(expected.relative_error, 1e-3)


def test_a_model_takes_a_start_a_fixed_factor_and_a_precision():
    start = tb.orthonormal(X.shape, (2, 2, 2))
    found, expected = (ta.tucker(x, 2, init=start, fixed=0, tol=1e-12) for x in (A, A.to_tensor()))
    for ours, theirs in zip(found.factors, expected.factors, strict=True):
        assert_allclose(ours, theirs, atol=1e-7)
    assert ta.tucker(A, 2, dtype="float32", backend="torch").factors[0].dtype == torch.float32


def test_the_error_is_kept_where_it_is_known(tmp_path):
    parts = X[:5], 30 * X[5:]
    joined = ta.concatenate([ta.tucker(-part, 3) * -1 for part in parts], 0)
    assert joined.relative_error == pytest.approx(tb.true_error(np.concatenate(parts), *joined))
    assert (A / 3).relative_error == A.relative_error
    masked = ta.tucker(X, 3, mask=tb.gaussian(X.shape) < 0.5)
    for model in A + A, A.mean(0), A.mean((0, 1)), ta.concatenate([A, masked], 0):
        model.save(tmp_path / "x.npz")
        again = ta.load(tmp_path / "x.npz")
        assert np.isnan(again.relative_error)
        check(again, model.to_tensor())
        assert plot.summary(again).axes


def test_a_result_that_was_built_by_hand_loads_again_or_is_not_saved(tmp_path):
    fields = {"modes": (0, 1), "relative_error": 0.0, "converged": True, "passes": 0}
    fields |= {"history": ta.History([], [], []), "core": np.ones((2, 1), int)}
    ta.TuckerResult(factors=[np.eye(2, dtype="f4"), np.ones((1, 1))], **fields).save(tmp_path / "a")
    check(ta.load(tmp_path / "a"), np.ones((2, 1)))
    with pytest.raises(ValueError, match=r"cannot be saved.*from_factors"):
        ta.TuckerResult(factors=[np.ones((1, 2)), np.ones((1, 1))], **fields).save(tmp_path / "b")
    assert not (tmp_path / "b").exists()


def test_a_non_negative_model_is_an_operand_like_any_other():
    model = ta.non_negative_tucker(abs(X), 3)
    check(-model, -(dense := model.to_tensor()))
    check(model + A, dense + A.to_tensor())
    assert model.norm() == pytest.approx(np.linalg.norm(dense))
    assert ta.tucker(model, 3).relative_error < 1e-13


def test_modes_go_by_name_and_keep_their_names():
    model = ta.tucker(xr.DataArray(X, dims=("t", "y", "x")), 3)
    check(model.mean("t").sum("x"), model.to_tensor().mean(0).sum(1))
    with pytest.raises(ValueError, match="dimensions"):
        model + ta.tucker(xr.DataArray(X, dims=("t", "x", "y")), 3)


def test_the_peers_agree():
    import pyttb
    import tensorly.decomposition
    import tntorch

    theirs = pyttb.tucker_als(pyttb.tensor(X), [3, 3, 3], printitn=0, init="nvecs")[0]
    ours, matrix = from_factors(theirs.core, theirs.factor_matrices), tb.gaussian((4, 12))
    assert ours.norm() == pytest.approx(theirs.norm())
    assert ours.inner(X) == pytest.approx(theirs.innerprod(pyttb.tensor(X)))
    check(ours.times(matrix, 1), theirs.ttm(matrix, 1).full().data)
    third = tntorch.Tensor(torch.tensor(X), ranks_tucker=4)
    other = from_factors(third.tucker_core(), third.Us)
    assert_allclose(
        (other + 2 * other).mean(0).to_tensor(), tntorch.mean(3 * third, 0).torch(), atol=1e-6
    )
    parts = tensorly.decomposition.non_negative_tucker(abs(X), [2, 2, 2])
    check(from_factors(*parts), tensorly.tucker_to_tensor(parts))


@pytest.mark.parametrize(
    ("work", "kind", "words"),
    [
        (lambda: A + A.select(np.s_[1:]), ValueError, "different shapes"),
        (lambda: A + X, TypeError, "to_tensor"),
        (lambda: X - A, TypeError, "to_tensor"),
        (lambda: A * A, TypeError, "scaled by a number"),
        (lambda: A / 0, ZeroDivisionError, "zero"),
        (lambda: A * np.nan, ValueError, "finite"),
        (lambda: A.to(dtype="f4") * 1e300, ValueError, "too large"),
        (lambda: A[:, 3, 4], TypeError, "to_tensor"),
        (lambda: A.times(np.ones((3, 3)), 0), ValueError, r"needs \(m, 14\)"),
        (lambda: A.select(np.s_[3:3]), ValueError, "empty"),
        (lambda: A.inner(X[1:]), ValueError, "shape"),
        (lambda: ta.concatenate([A, A.sum(0)], 0), ValueError, "model 1 has shape"),
        (lambda: ta.tucker(A, "auto"), ValueError, "noise"),
        (lambda: ta.non_negative_tucker(A, 2), TypeError, "to_tensor"),
        (lambda: from_factors(A.core, A.factors[:2]), ValueError, "modes="),
        (lambda: from_factors(A.core * np.inf, A.factors), ValueError, "core holds NaN or inf"),
        (lambda: A.aligned_to(ta.tucker(X, 2)), ValueError, "ranks must be the same"),
        (
            lambda: ta.nn.tucker(torch.tensor(X, requires_grad=True), 2).mean(0),
            ValueError,
            "gradient",
        ),
    ],
)
def test_what_makes_no_sense_is_refused(work, kind, words):
    with pytest.raises(kind, match=words):
        work()


def test_a_packed_result_with_corrections_is_refused(tmp_path):
    packed = ta.pack(X, tmp_path / "x", max_error=0.01)
    uses = packed.norm, lambda: A + packed, lambda: 2 * packed, lambda: ta.tucker(packed, 2)
    for use in *uses, lambda: ta.concatenate([packed], 0), lambda: packed.aligned_to(A):
        with pytest.raises(ValueError, match="packed with max_error"):
            use()


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_aligned_model_is_the_same_and_has_the_nearest_factors(dtype):
    x = tb.low_rank((20, 18, 16), (4, 4, 4), dtype, 1e-3)
    before = ta.tucker(x, 4)
    after = ta.tucker(x + 0.01 * x.std() * tb.gaussian(x.shape, dtype, 7), init=before)
    check(aligned := after.aligned_to(before), after.to_tensor())
    for new, own, old in zip(aligned.factors, after.factors, before.factors, strict=True):
        assert_allclose(new, own @ tb.polar(own.conj().T @ old), atol=1e-12)
    assert np.linalg.norm(aligned.core - before.core) < 0.01 * before.norm()


@pytest.mark.parametrize("call", [ta.tucker, ta.hooi, ta.asi, ta.non_negative_tucker])
def test_a_result_as_the_start_gives_the_ranks(call):
    assert call(abs(X), init=ta.tucker(abs(X), {2: 2, 0: 3}), tol=0, max_sweeps=1).rank == (3, 2)


def test_a_mean_takes_every_mode_by_default_and_a_bad_matrix_is_named():
    model = ta.tucker(x := np.arange(24.0).reshape(2, 3, 4), 2)
    assert model.mean() == pytest.approx(x.mean())
    assert model.select(range(1)).shape == (1, 3, 4)
    with pytest.raises(ValueError, match="the matrix holds NaN"):
        model.times(np.full((1, 2), np.nan), 0)
