"""What rounding allows, as functions of the working precision's ε."""

from __future__ import annotations

from typing import Any

from .linalg import epsilon

ROUNDING = 16  # in ε: a measured gain or error below this share of ‖B‖² may be rounding alone
ROUNDING_FLOOR = 100  # in ε: rounding may hold a residual or a relative error anywhere below this
RESOLVED = 30  # in ε λ₁: a larger eigenvalue of a Gram matrix has an eigenvector good for a start
SMALLEST_ERROR = 50  # in ε: forming the approximation rounds by a good part of this


def default_tol(eps: float) -> float:
    """The paper's 1e-8, or ten times what rounding leaves of the residual in single precision."""
    return max(1e-8, 50 * eps)


def gram_floor(dtype: Any, rank: int) -> float:
    """The squared relative error below which a Gram matrix is not good enough.

    Rounding in a Gram matrix can cost each kept direction ε of the squared norm. The exponent
    keeps that loss hundreds of times below the error in single precision, and more in double.
    """
    return float(rank * epsilon(dtype) ** 0.6)


def difference_floor(dtype: Any) -> float:
    """The squared relative error below which ‖B‖² − ‖core‖² has less than half its digits."""
    return float(10 * epsilon(dtype) ** 0.5)


def allowance(error: float, dtype: Any) -> float:
    """The share of ‖B‖² that a bound on the error lets us drop, with room left for rounding."""
    eps = epsilon(dtype)
    return float(max(0.0, error * (1 - 2 * eps**0.5) - 20 * eps) ** 2)


def limit_of(allowed: float, dtype: Any) -> float:
    """The measured share of ‖B‖² that still meets the bound whose `allowance` this is."""
    return float((allowed**0.5 * (1 + epsilon(dtype) ** 0.5) + 10 * epsilon(dtype)) ** 2)


def is_coarse(allowed: float, dtype: Any) -> bool:
    """Whether the room that an `allowance` leaves, 4√ε of it, holds a squared norm's rounding."""
    return bool(allowed > 0.14 * epsilon(dtype) ** 0.5)
