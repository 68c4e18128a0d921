"""`stop="subspace"`, against the limit of the textbook iteration."""

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt.diagnostics import sin_theta

from .. import textbook as tb

RANK = 9, 9, 6


@pytest.fixture(scope="module")
def case(pines):
    tensor = np.ascontiguousarray(pines[:40, :40, ::5])
    factors = ta.hosvd(tensor, RANK).factors
    for mode in [0, 1, 2] * 260:
        product = tensor
        for other in {0, 1, 2} - {mode}:
            product = np.moveaxis(np.tensordot(factors[other].T, product, (1, other)), 0, other)
        factors[mode] = np.linalg.svd(tb.unfold(product, mode), False)[0][:, : RANK[mode]]
    return tensor, factors


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize(
    ("method", "options"), [(ta.hooi, {}), (ta.asi, {}), (ta.hooi, {"accelerate": "locg"})]
)
def test_the_tolerance_bounds_the_distance_from_the_limit(case, method, options, tol):
    tensor, limits = case
    result = method(tensor, RANK, stop="subspace", tol=tol, **options)
    assert result.converged
    assert 1e-4 * tol < max(map(sin_theta, result.factors, limits)) <= tol


def test_a_start_at_the_limit_is_recognised(case):
    assert ta.hooi(case[0], RANK, init=case[1], stop="subspace", tol=1e-12).sweeps < 40


@pytest.mark.parametrize(("stop", "tol"), [("subspace", 1e-15), ("kkt", 3e-17), ("kkt", 1e-17)])
def test_at_the_rounding_floor_more_sweeps_are_not_advised(case, stop, tol):
    with pytest.warns(ta.ConvergenceWarning, match="below the precision") as caught:
        ta.hooi(case[0], RANK, stop=stop, tol=tol, max_sweeps=500)
    assert "max_sweeps" not in str(caught[0].message)


def test_a_rank_above_the_tensors_has_no_limit():
    with pytest.warns(ta.ConvergenceWarning, match="not unique"):
        assert ta.hooi(tb.low_rank((12, 11, 10), (2, 2, 2)), 4, stop="subspace").sweeps < 100
