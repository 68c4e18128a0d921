"""The methods against the textbook."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb

SHAPE, RANK = (9, 8, 7), (4, 3, 2)
VARIANTS = {
    "hooi": (ta.hooi, {}, tb.hooi_step),
    "svd": (ta.hooi, {"solver": "svd"}, tb.hooi_step),
    "eig": (ta.hooi, {"solver": "eig"}, tb.hooi_step),
    "greedy": (ta.hooi, {"align": True}, tb.greedy_step),
    "asi": (ta.asi, {}, tb.asi_step),
    "qr": (ta.asi, {"basis": "qr"}, tb.asi_qr_step),
}


def rises(objective, eps):
    return np.all(np.diff(objective) >= -30 * eps * objective[-1])


@pytest.mark.parametrize("order", ["gauss-seidel", "jacobi"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_iterates_are_the_papers(place, dtype, eps, variant, order):
    method, options, step = VARIANTS[variant]
    tensor, start = tb.low_rank(SHAPE, RANK, dtype, 0.05), tb.orthonormal(SHAPE, RANK, dtype)
    seen = []
    result = method(
        place.put(tensor), RANK, init=[place.put(f) for f in start], order=order, tol=0,
        max_sweeps=3, callback=lambda iterate: seen.append(place.parts(iterate)), **options,
    )  # fmt: skip
    exact = tb.double(tensor)
    expected = tb.sweeps(exact, map(tb.double, start), step, 3, order == "jacobi")
    for sweep, ((core, ours), (theirs, cheap)) in enumerate(zip(seen, expected, strict=True)):
        for got, wanted in zip(ours, theirs, strict=True):
            assert tb.distance(got, wanted) < 5000 * eps
            if step is not tb.hooi_step:  # these fix the basis too
                assert_allclose(got, wanted, atol=5000 * eps)
        assert_allclose(core, tb.project(exact, ours), atol=100 * eps)
        assert result.history.objective[sweep] == pytest.approx(
            tb.objective(exact, theirs), 5000 * eps
        )
        assert result.history.kkt[sweep] == pytest.approx(cheap[1], 5000 * eps)
        assert cheap[1] >= cheap[0]
    place.check(tensor, result, RANK)
    assert result.passes == (3 * 2 + 1 if order == "jacobi" else 5)


@pytest.mark.parametrize("sequential", [False, True])
def test_hosvd(place, dtype, eps, sequential):
    tensor = tb.low_rank(SHAPE, RANK, dtype, 0.1)
    result = ta.hosvd(place.put(tensor), RANK, sequential=sequential)
    place.check(tensor, result, RANK)
    for got, wanted in zip(place.parts(result)[1], tb.hosvd(tensor, RANK, sequential), strict=True):
        assert tb.distance(got, wanted) < 1000 * eps


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ta.tucker, {"tol": 5e-6}),
        (ta.hooi, {"init": "random"}),
        (ta.hooi, {"solver": "iterative", "init": "st-hosvd"}),
        (ta.hooi, {"accelerate": "locg", "align": True}),
        (ta.asi, {"init": "hosvd"}),
        (ta.asi, {"accelerate": "locg", "order": "jacobi", "init": "random"}),
    ],
)
def test_all_rise_to_one_canonical_optimum(place, dtype, eps, method, options):
    shape = 30, 8, 12
    tensor = tb.low_rank(shape, RANK, dtype, 0.03)
    result = method(place.put(tensor), RANK, **options)
    place.check(tensor, result, RANK)
    core, factors = place.parts(result)
    assert result.converged
    assert rises(result.history.objective, eps)
    exact = tb.kkt(tb.double(tensor), [tb.double(f) for f in factors])
    assert exact < max(options.get("tol", 1e-8), 50 * eps)
    reference = ta.hooi(tb.double(tensor), RANK, tol=1e-12)
    assert_allclose(core, reference.core, atol=1e-3)
    for mode, factor in enumerate(factors):
        assert_allclose(factor, reference.factors[mode], atol=1e-3)
        assert np.all(np.diff(np.linalg.norm(tb.unfold(core, mode), axis=1)) < 0)
        assert_allclose(
            np.angle(factor[abs(factor).argmax(0), range(RANK[mode])]), 0, atol=10 * eps
        )


def test_exact_kkt_residual(place, dtype, eps):
    tensor, factors = tb.gaussian(SHAPE, dtype), tb.orthonormal(SHAPE, RANK, dtype)
    got = ta.kkt_residual(place.put(tensor), [place.put(f) for f in factors])
    assert got == pytest.approx(tb.kkt(tensor, factors), 100 * eps)


@pytest.mark.parametrize("method", [ta.hooi, ta.asi])
def test_rank_one_is_the_power_method(place, double, method):
    tensor, start = tb.gaussian(SHAPE, double), tb.orthonormal(SHAPE, (1, 1, 1), double)
    u, v, w = (vector[:, 0] for vector in start)
    for _ in range(4):
        u = np.einsum("ijk,j,k", tensor, v.conj(), w.conj())
        v = np.einsum("ijk,i,k", tensor, u.conj(), w.conj())
        w = np.einsum("ijk,i,j", tensor, u.conj(), v.conj())
        u, v, w = (vector / np.linalg.norm(vector) for vector in (u, v, w))
    result = method(place.put(tensor), 1, init=start, tol=0, max_sweeps=4)
    for factor, vector in zip(place.parts(result)[1], (u, v, w), strict=True):
        assert tb.distance(factor, vector[:, None]) < 1e-12


def test_diagnostics_take_device_arrays(place, double):
    tensor, recorder = tb.low_rank(SHAPE, RANK, double, 0.05), ta.diagnostics.Recorder()
    array = place.put(tensor)
    result = ta.hooi(array, RANK, callback=recorder)
    assert len(recorder.updates) == 3 * result.sweeps
    assert ta.diagnostics.check(array, result).stationary
    factor = result.factors[0]
    assert ta.diagnostics.sin_theta(factor, factor) < 1e-14
    assert_allclose(place.get(ta.diagnostics.align(factor, factor)), place.get(factor), atol=1e-14)
    unfolded = tb.unfold(tensor, 1)
    bound = np.sqrt(np.linalg.norm(unfolded, 1) * np.linalg.norm(unfolded, np.inf))
    assert ta.diagnostics.unfolding_norm_estimate(array, 1) == pytest.approx(bound)
