"""What each variant is for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckeralt as ta
from tuckeralt._core import subspace
from tuckeralt._tensors.base import Tensor

from .. import textbook as tb


def test_greedy_iterates_converge():
    seen = []
    ta.hooi(
        tb.gaussian((6, 7, 8), complex),
        2,
        align=True,
        tol=1e-11,
        callback=lambda r: seen.append(r.factors),
    )
    assert max(abs(a - b).max() for a, b in zip(*seen[-2:], strict=True)) < 1e-8


@pytest.mark.parametrize("stop", ["kkt", "objective"])
def test_an_oscillating_jacobi_run_says_so(stop):
    start = [np.eye(3)[:, :1], np.eye(3)[:, 1:2]]  # the two factors swap for ever
    with pytest.warns(ta.ConvergenceWarning):
        result = ta.hooi(
            np.diag([3.0, 2, 1]), 1, init=start, order="jacobi", stop=stop, max_sweeps=30
        )
    assert not result.converged


@given(
    seed=st.integers(0, 999),
    method=st.sampled_from([ta.hooi, ta.asi]),
    order=st.sampled_from(["jacobi", "gauss-seidel"]),
)
def test_locg_never_lowers_the_objective(seed, method, order):
    tensor = tb.gaussian((12, 11, 10), complex if seed % 2 else float, seed)
    result = method(tensor, 2, init="random", order=order, accelerate="locg", tol=0, max_sweeps=6)
    assert np.diff(result.history.objective).min() > -1e-12
    assert result.history.objective[-1] == pytest.approx(tb.objective(tensor, result.factors))


def test_locg_halves_the_sweeps_of_asi(pines):
    fast = ta.asi(pines, (30, 30, 10), init="random", accelerate="locg")
    with pytest.warns(ta.ConvergenceWarning):
        ta.asi(pines, (30, 30, 10), init="random", max_sweeps=2 * fast.sweeps)


@given(seed=st.integers(0, 999))
def test_the_iterative_solver_makes_sufficient_progress(seed):
    tensor = tb.gaussian((90, 9, 10), complex if seed % 2 else float, seed)
    factors = tb.orthonormal(tensor.shape, (3, 8, 8), tensor.dtype, seed)

    def check(iterate):
        C = tb.c_matrix(tensor, factors, 0)
        old, new, best = (
            np.linalg.norm(P.conj().T @ C) ** 2
            for P in (factors[0], iterate.factors[0], tb.top(C, 3))
        )
        assert new - old >= 0.5 * (best - old) - 1e-10
        factors[:] = iterate.factors

    ta.hooi(
        tensor,
        (3, 8, 8),
        solver="iterative",
        init=list(factors),
        tol=0,
        max_sweeps=4,
        callback=check,
    )


def test_the_iterative_solver_leaves_a_lower_eigenspace():
    matrix = np.diag(np.linspace(2, 1, 60))
    result = ta.hooi(matrix, 2, modes=[0], solver="iterative", init=[np.eye(60)[:, 5:7]])
    assert tb.distance(result.factors[0], np.eye(60)[:, :2]) < 1e-5


def test_auto_goes_iterative_only_where_c_is_long_both_ways(monkeypatch):
    shapes, refined = [], subspace.refined
    monkeypatch.setattr(
        subspace, "refined", lambda C, *rest: shapes.append(C.shape) or refined(C, *rest)
    )
    ta.hooi(tb.low_rank((150, 14, 15), (4, 11, 12), noise=0.01), (4, 11, 12))
    assert not shapes
    tensor = tb.low_rank((1100, 34, 35), (4, 32, 33), noise=0.01)
    result = ta.hooi(tensor, (4, 32, 33), tol=0, max_sweeps=2)
    assert (1100, 32 * 33) in shapes
    assert result.relative_error == pytest.approx(
        ta.hooi(tensor, (4, 32, 33), solver="eig", tol=0, max_sweeps=2).relative_error
    )


@pytest.mark.parametrize("dtype", [float, complex])
def test_hosvd_without_a_gram_matrix(monkeypatch, dtype):
    monkeypatch.setattr(Tensor, "gram_side", 100)
    tensor = tb.low_rank((30, 400, 20), (3, 4, 3), dtype, 0.01)
    result = ta.hosvd(tensor, (3, 4, 3))
    assert tb.distance(result.factors[1], tb.top(tb.unfold(tensor, 1), 4)) < 1e-6
    assert ta.kkt_residual(tensor, result) == pytest.approx(tb.kkt(tensor, result.factors))


def test_a_mode_too_long_for_its_gram_matrix_takes_little_memory():
    tensor, planted = ta.datasets.random_tucker((4200, 65, 66), 3, 1e-4, dtype="f4")
    assert tb.peak_bytes(lambda: ta.hosvd(tensor, 3)) < 0.3 * tensor.nbytes
    assert tb.distance(ta.hosvd(tensor, 3).factors[0], planted[0]) < 0.02


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_random_model(dtype):
    tensor, planted = ta.datasets.random_tucker((90, 80, 100), (4, 3, 2), 0.125, dtype=dtype)
    noise = tensor - tb.expand(tb.project(tensor, planted), planted)
    assert noise.real.std() == pytest.approx(0.125, 0.01)
    assert noise.imag.std() == pytest.approx(0.125 * (dtype is complex), 0.01)
    exact, planted = ta.datasets.random_tucker((90, 80, 100), (4, 3, 2), dtype=dtype)
    assert tb.objective(exact, planted) == pytest.approx(np.linalg.norm(exact) ** 2)
