"""The default call, against the paper's HOOI run to its end."""

import logging

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt_backends import get_backend

from .. import textbook as tb
from ..tensors.test_large import Watched
from ..textbook import decaying


@pytest.fixture(scope="module")
def large():
    """Its first truncation is made from a sketch."""
    return decaying((150, 170, 160), 1.0)


@given(
    st.lists(st.integers(4, 24), min_size=3, max_size=4),
    st.floats(0.7, 2),
    st.sampled_from(["f8", "c16"]),
    st.integers(1, 4),
)
def test_little_is_left_for_further_sweeps(shape, power, dtype, rank):
    tensor = decaying(shape, power, dtype)
    result = ta.tucker(tensor, rank)
    *_, (factors, _) = tb.sweeps(tensor, result.factors, tb.hooi_step, 10)
    best = tb.true_error(tensor, tb.project(tensor, factors), factors)
    assert result.relative_error <= best * (1 + 2.5e-4) + 1e-14


@pytest.mark.parametrize("rank", [(6, 5, 4), (30, 30, 10)])
def test_a_sketched_start_reaches_the_optimum_of_a_whole_one(large, rank):
    best = ta.hooi(large, rank, init="hosvd", tol=1e-6).relative_error
    assert ta.tucker(large, rank).relative_error <= best * (1 + 1e-4)


@pytest.mark.parametrize("mode", range(3))
def test_a_feature_in_one_slice_is_not_missed(large, mode):
    tensor, sides = large.copy(), [n for m, n in enumerate(large.shape) if m != mode]
    spike = np.outer(*(vector[:, 0] for vector in tb.orthonormal(sides, (1, 1), seed=9)))
    np.moveaxis(tensor, mode, 0)[0] += 0.5 * np.linalg.norm(large) * spike
    best = ta.hooi(tensor, 6, init="hosvd", tol=1e-6).relative_error
    assert ta.tucker(tensor, 6).relative_error <= best * (1 + 1e-4)


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-10])
def test_tiny_errors_keep_their_digits(noise):
    tensor = tb.low_rank((150, 170, 160), (5, 4, 3), noise=noise)
    planted = noise * tensor.size**0.5 / np.linalg.norm(tensor)
    assert ta.tucker(tensor, (5, 4, 3)).relative_error == pytest.approx(planted, 1e-2, abs=1e-14)


@pytest.mark.parametrize("call", [ta.tucker, ta.hooi, ta.asi, ta.non_negative_tucker])
def test_a_seed_fixes_the_random_start_and_another_changes_it(call):
    tensor, options = abs(tb.gaussian((9, 8, 7))), {"init": "random", "tol": 0, "max_sweeps": 1}
    first, again, other = (call(tensor, 3, seed=seed, **options) for seed in (3, 3, 4))
    assert_array_equal(first.core, again.core)
    assert abs(first.relative_error - other.relative_error) > 1e-6


def test_a_seed_steers_the_restarts():
    counts = np.random.default_rng(0).poisson(0.002, (30, 30, 30))

    def errors(seed):
        seen = []
        ta.tucker(
            counts, 3, restarts=2, seed=seed, callback=lambda r: seen.append(r.relative_error)
        )
        return seen

    assert errors(1) == errors(1) != errors(2)


def test_a_given_tol_bounds_the_residual(large):
    assert tb.kkt(large, ta.tucker(large, 6, tol=1e-9).factors) < 1e-9


@pytest.mark.parametrize(("narrow", "working"), [("u1", "f8"), ("i2", "f8"), ("f2", "f4")])
def test_a_narrow_dtype_is_never_converted_whole(narrow, working):
    tensor = tb.low_rank((260, 250, 240), (4, 4, 4), noise=1e-4)
    tensor = (100 + 100 / abs(tensor).max() * tensor).astype(narrow)
    assert tb.peak_bytes(lambda: ta.tucker(tensor, 5)) < 1.5 * tensor.nbytes
    result, whole = ta.tucker(tensor, 5), ta.tucker(tensor.astype(working), 5)
    assert result.core.dtype == working
    assert result.relative_error == pytest.approx(whole.relative_error, 1e-4)


def test_a_tensor_of_pytorch_on_the_cpu_comes_back_as_one():
    tensor = decaying((20, 18, 16), 1.0)
    for options in {}, {"backend": "torch"}:
        result = ta.tucker(torch.tensor(tensor), 3, **options)
        assert {type(part) for part in [result.core, *result.factors]} == {torch.Tensor}
        assert result.relative_error == pytest.approx(ta.tucker(tensor, 3).relative_error)


@pytest.mark.parametrize("rank", [(4, 4, 4), (2, 1, 2), (1, 1, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_tensor_reaches_the_optimum_of_the_classic_start(rank, seed):
    """With gaps at the cuts a cheaper start will do. Below the true rank it would not."""
    tensor, _ = ta.datasets.random_tucker((56, 52, 48), 4, 0.02, seed=seed)
    classic = ta.hooi(tensor, rank, init="hosvd").relative_error
    assert ta.tucker(tensor, rank).relative_error == pytest.approx(classic, rel=1e-4)


def test_every_sweep_is_recorded_and_obeys_max_sweeps():
    noise = tb.gaussian((20, 20, 20))
    start = ta.tucker(noise, 4, tol=0, max_sweeps=0)
    assert start.relative_error == pytest.approx(ta.hosvd(noise, 4).relative_error, rel=1e-12)
    factors = list(start.factors)
    expected = [tb.objective(noise, f) for f, _ in tb.sweeps(noise, factors, tb.hooi_step, 2)]
    assert ta.tucker(noise, 4, tol=0, max_sweeps=2).history.objective == pytest.approx(expected)


@pytest.mark.parametrize("error", [0.3, 0.15])
def test_the_residual_covers_every_mode(error):
    """A sweep measures each mode before its update, so it reports no less than it leaves."""
    tensor = decaying((80, 75, 70), 1.0)
    result = ta.tucker(tensor, error=error)
    assert result.history.kkt[-1] >= tb.kkt(tensor, result.factors)


def test_the_logger_tells_what_was_chosen(large, caplog):
    """It says something else of a small tensor, and nothing unless it is asked."""
    ta.tucker(large, 6)
    assert not caplog.records
    told = []
    for tensor in large, large[:9, :9, :9]:
        with caplog.at_level(logging.INFO, "tuckeralt"):
            result = ta.tucker(tensor, 6)
        assert f"{result.sweeps} sweeps" in caplog.messages[-1]
        told.append(caplog.messages[0])
        caplog.clear()
    assert told[0] != told[1]


def test_the_published_fits_of_thick_juice(data):
    """Andersson et al. (1997), from the N-way toolbox. Several lie beyond a plateau."""
    contents = scipy.io.loadmat(data / "thick_juice.mat")
    fits = {tuple(map(int, rank)): fit for *rank, fit in contents["list"]}
    ours = {rank: 100 * (1 - ta.tucker(contents["X"], rank).relative_error ** 2) for rank in fits}
    assert sum(ours[rank] < fit - 0.005 for rank, fit in fits.items()) <= 2
    assert ours[2, 3, 4] > fits[2, 3, 4] - 0.005


@pytest.mark.parametrize("seed", range(6))
def test_the_error_never_rises_however_long_the_steps(monkeypatch, seed):
    monkeypatch.setattr("tuckeralt._core.updates._best_excess", lambda *_: 3.0)
    result = ta.tucker(tb.gaussian((24, 22, 20), seed=seed), 5, tol=0, max_sweeps=12)
    assert np.diff(result.history.objective).min() > -1e-10


@pytest.mark.parametrize(
    "call", [ta.tucker, lambda x, k, **more: ta.tucker_batch(x[None], k, **more)[0]]
)
def test_the_error_never_rises_under_an_update_that_overshoots(call):
    """The shifts of its steps are only estimates, so the run must check what they give."""

    class Overshooting(type(get_backend("numpy"))):
        def improve_basis(self, tensor, mode, basis, steps, excess=0):
            new, measures = super().improve_basis(tensor, mode, basis, steps, excess)
            if steps == 1:
                return new, measures
            return np.roll(new, 1, -2), (*measures[:3], 0.5 * measures[2])

    tensor = decaying((24, 22, 20), 0.5)
    options = {"backend": Overshooting()}
    result = call(tensor, 5, **options)
    assert np.diff(result.history.objective, prepend=0).min() > -1e-10
    assert result.relative_error <= ta.hosvd(tensor, 5).relative_error


@pytest.mark.parametrize("size", [12, 40, 150])
def test_given_factors_leave_an_invariant_subspace_that_is_not_the_top_one(size):
    matrix, start = np.diag(0.9 ** np.arange(size)), np.eye(size)[:, 5:7]
    best = np.linalg.norm(np.diag(matrix)[2:]) / np.linalg.norm(matrix)
    assert ta.tucker(matrix, 2, modes=[0], init=[start]).relative_error == pytest.approx(best, 1e-3)


def test_a_file_whose_spectrum_decays_is_read_three_times(large):
    source = Watched(large)
    result = ta.tucker(source, 10, memory="20MB")
    assert source.passes < 3.001
    assert result.relative_error <= ta.hooi(large, 10, tol=1e-6).relative_error * (1 + 1e-4)


@pytest.mark.parametrize("max_sweeps", [0, 1])
@pytest.mark.parametrize("options", [{"rank": 8}, {"error": 0.3}])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_start_in_single_precision_leaves_no_trace_in_the_digits(dtype, options, max_sweeps):
    tensor = decaying((110, 100, 120), 1.0, dtype)
    result = ta.tucker(tensor, tol=0, max_sweeps=max_sweeps, **options)
    assert_allclose(result.core, tb.project(tensor, result.factors), atol=1e-13)
    for factor in result.factors:
        assert_allclose(factor.conj().T @ factor, np.eye(factor.shape[1]), atol=1e-14)
    assert result.relative_error == pytest.approx(tb.true_error(tensor, *result), rel=1e-12)
