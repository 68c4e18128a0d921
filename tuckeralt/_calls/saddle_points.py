"""Leaving a saddle point, or a model that is worse than the largest entry alone.

Sweeps leave a saddle by themselves unless structure holds them in a subspace: zeros, symmetries
or ties. That shows in the result, so ordinary data is cleared without another pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import cycle, islice
from math import prod
from typing import Any

import numpy as np

from .._base.items import any_of
from .._base.linalg import Factors, epsilon
from .._base.tolerances import ROUNDING_FLOOR
from .._core.loop import Fit
from .._core.state import Start
from .._tensors.base import Tensor
from .._tensors.memory import SMALL
from .driver import Method
from .restarts import perturbed, through_largest_entry

PERTURBATIONS = 0.3, 0.05, 0.6  # the norm of what is added to each column
MAX_PERTURBATIONS = 24
SAFE_GAP = 2  # where each kept direction holds this many times the error, no other fit is near
ZERO_ROW = 1e-8  # a factor with a squared row norm below this ignores that slice
TIE = 1e-4  # squared row norms this close are the same
TIED_SHARE = 0.25  # of the rows, or of the core: too many ties or zeros for chance
STATIONARY = 1e-11  # a residual that ordinary data does not start with
FIXED_POINT = 1e-4  # of the squared error: a residual at rounding level means little above this


def escaped(method: Method, fit: Fit) -> Fit:
    """The fit or, if it shows signs of being stuck, the best of runs from other factors."""
    free, shape = method.free, fit.tensor.item_shape
    if len(free) < 2 or len(shape) < 3:
        return fit  # a singular value problem, which has no bad optimum
    signs = SaddlePointSigns(fit.tensor, fit, free)
    low, stuck = signs.below_largest_entry(), signs.of_saddle()
    if not any_of(low | stuck):
        return fit

    def from_peak(tensor: Tensor, best: Factors) -> Start:
        return method.start_at(tensor, through_largest_entry(tensor, best, free))

    fit = method.tried(fit, from_peak, np.asarray(low))[0]
    # On a large tensor, one perturbation that fails is enough.
    patience = len(PERTURBATIONS) if prod(shape) <= SMALL else 1
    left = patience * np.asarray(low | stuck)
    for size in islice(cycle(PERTURBATIONS), MAX_PERTURBATIONS):
        if not any_of(left):
            break
        fit, is_new = method.tried(fit, partial(perturbed_start, method, size), left > 0)
        left = np.where(is_new, patience, np.maximum(left - 1, 0))
    return fit


def perturbed_start(method: Method, size: float, tensor: Tensor, best: Factors) -> Start:
    return method.start_at(tensor, perturbed(size, tensor, best, method.free, method.rng))


class SaddlePointSigns:
    """What one fit shows, for each tensor of a batch."""

    def __init__(self, tensor: Tensor, fit: Fit, free: Sequence[int]) -> None:
        if not tensor.lead:  # Python's numbers are many times faster than NumPy's scalars
            fit = fit._replace(error=float(fit.error), weakest=float(fit.weakest))
        self._tensor, self._fit = tensor, fit
        inexact = abs(fit.error) ** 0.5 > ROUNDING_FLOOR * epsilon(tensor.dtype)
        self._may_improve = inexact & (fit.weakest <= SAFE_GAP * fit.error * tensor.energy())
        self._rows: dict[int, Any] = {}
        """The squared row norms of each factor, and the same sorted."""
        if any_of(self._may_improve):
            backend, factors = tensor.backend, fit.factors
            joined = backend.concatenate(
                [backend.squared_norm(factors[m], tensor.lead + 1) for m in free], -1
            )
            norms, end = backend.to_numpy(joined), 0
            for mode in free:
                rows = norms[..., end : (end := end + tensor.shape[mode])]
                (ascending := rows.copy()).sort()
                self._rows[mode] = rows, ascending.T

    def below_largest_entry(self) -> Any:
        """Whether the model is worse than the largest entry alone."""
        error, kept = self._fit.error, abs(1 - self._fit.error)
        # No entry of the model exceeds √f times each factor's largest row norm.
        model = kept
        for _, ascending in self._rows.values():
            model = model * ascending[-1]
        possible = self._may_improve & (model**0.5 + error**0.5 > kept**0.5)
        possible &= self._tensor.entry_bound > kept * self._tensor.energy()
        if not any_of(possible):
            return possible
        slack = 1 - ROUNDING_FLOOR * epsilon(self._tensor.dtype)
        peak = np.asarray(self._tensor.peak(), np.float64)
        return possible & (slack * peak**2 > kept * self._tensor.energy())

    def of_saddle(self) -> Any:
        """Whether structure may have held the run at a saddle."""
        if not self._rows:
            return self._may_improve
        signs, eps = self._stayed_real() | self._began_stationary(), epsilon(self._tensor.dtype)
        if self._has_generic_core_shape():
            signs = signs | self._has_sparse_core()
        for mode, (rows, ascending) in self._rows.items():
            signs = signs | _has_ties(ascending, eps)
            if any_of(ascending[0] < ZERO_ROW):
                signs = signs | self._misses_slices(mode, rows < ZERO_ROW)
        return self._may_improve & self._fit.converged & signs

    def _began_stationary(self) -> Any:
        """The first or the second sweep began at a fixed point."""
        kkt: Any = np.full(len(self._fit.error), np.inf) if self._tensor.lead else np.inf
        for each in self._fit.history[:2]:
            if each.items is None:
                kkt = each.kkt
            else:
                kkt[each.items] = each.kkt
        limit = max(ROUNDING_FLOOR * epsilon(self._tensor.dtype), STATIONARY)
        return (kkt < limit) & (kkt < FIXED_POINT * self._fit.error)

    def _has_generic_core_shape(self) -> bool:
        """False for a matrix, an unattainable rank or an uncompressed mode, which cause zeros."""
        shape = self._fit.core.shape[self._tensor.lead :]
        sides = [size for size in shape if size > 1]
        is_whole = len(self._fit.factors) == len(shape)
        return is_whole and len(sides) > 2 and max(sides) ** 2 <= prod(sides)

    def _has_sparse_core(self) -> Any:
        """The canonical core shows the zeros of a tensor in whatever basis that was given."""
        backend, core = self._tensor.backend, self._fit.core
        sizes = abs(core).reshape((*core.shape[: self._tensor.lead], -1))
        floor = (ZERO_ROW * self._fit.weakest / sizes.shape[-1] ** 0.5) ** 0.5
        zeros = (
            sizes.swapaxes(0, -1) < backend.asarray(np.asarray(floor), backend.dtype(sizes))
        ).sum(0)
        return backend.to_numpy(zeros) >= TIED_SHARE * sizes.shape[-1]

    def _stayed_real(self) -> Any:
        """Sweeps on real numbers never try complex factors, which may fit them better."""
        if self._tensor.dtype.kind != "c":
            return False
        backend, factors = self._tensor.backend, [self._fit.factors[m] for m in self._rows]
        imaginary = sum(backend.squared_norm(f - f.conj(), self._tensor.lead) for f in factors)
        return backend.to_numpy(imaginary) < ZERO_ROW

    def _misses_slices(self, mode: int, zero_rows: Any) -> Any:
        """The factor is zero on slices that hold about as much as a kept direction."""
        return 4 * (self._tensor.slice_energies(mode) * zero_rows).sum(-1) > self._fit.weakest


def _has_ties(ascending: Any, eps: float) -> Any:
    size, lower, upper = len(ascending), ascending[:-1], ascending[1:]
    closeness = min(TIE, 0.01 / size)  # many rows lie close by chance, and near 1 at a high rank
    if np.count_nonzero(lower > (1 - closeness - ROUNDING_FLOOR * eps) * upper) < TIED_SHARE * size:
        return False
    gap = closeness * np.minimum(upper, 1 - lower) + ROUNDING_FLOOR * eps * upper
    return ((upper - lower < gap) & (upper > ZERO_ROW)).sum(0) >= TIED_SHARE * size
