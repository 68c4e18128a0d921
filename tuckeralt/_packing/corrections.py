"""What a packed file adds to its model: corrections to single entries, and missing entries.

An entry whose residual exceeds the bound is corrected by a whole number of steps, as in SPERR
(Li, Lindstrom and Clyne, IPDPS 2023).
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.linalg import epsilon
from .quantised import joined, split

# Two BLAS libraries differ at an entry of the model by about ε times the norm of a fibre through
# it, for each mode. This many times the largest possible such norm is set aside for that.
ROUNDING_ALLOWANCE = 16


class Corrections(NamedTuple):
    """The additions of the packed format's version 2."""

    places: NDArray[np.int64]
    """The flat indices, in C order and rising, of the entries that are corrected."""
    integers: NDArray[np.int64]
    """For each of them, the steps to add, with a last axis for the real and imaginary parts."""
    step: float
    missing: NDArray[np.bool_] | None
    error: float | None
    """The bound that was asked for on the relative error."""
    max_error: float | None
    """The bound that was asked for on each entry."""

    def on_region(self, values: Any, picks: Sequence[range | int], shape: Sequence[int]) -> Any:
        """Correct, in place, the model's C-ordered `values` on a region."""
        ranges = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        if not values.size:
            return values
        if len(self.places):
            chosen, positions = self._inside(ranges, shape)
            values.reshape(-1)[positions] += self._amounts(chosen)
        if self.missing is not None:
            np.copyto(values, np.nan, where=self.missing[tuple(map(as_index, picks))])
        return values

    def at(self, values: Any, coords: Any, shape: Sequence[int]) -> Any:
        """Correct, in place, the model's `values` at listed entries."""
        if len(self.places):
            flat = np.ravel_multi_index(tuple(coords), shape)
            nearest = np.searchsorted(self.places, flat).clip(max=len(self.places) - 1)
            found = self.places[nearest] == flat
            values[found] += self._amounts(nearest[found])
        if self.missing is not None:
            values[self.missing[tuple(coords)]] = np.nan
        return values

    def _amounts(self, chosen: Any) -> Any:
        return joined(self.integers[chosen] * self.step)

    def _inside(self, ranges: Sequence[range], shape: Sequence[int]) -> tuple[Any, Any]:
        """Which corrections lie in a region, and their flat indices within it."""
        corners = np.ravel_multi_index([sorted([r[0], r[-1]]) for r in ranges], shape)
        first, last = np.searchsorted(self.places, [corners[0], corners[1] + 1])
        if all(r.step == 1 for r in ranges) and is_contiguous(list(map(len, ranges)), shape):
            return slice(first, last), self.places[first:last] - corners[0]
        chosen = np.arange(first, last)
        positions = np.zeros(len(chosen), np.int64)
        for mode, pick in enumerate(ranges):
            index = self.places[chosen] // prod(shape[mode + 1 :]) % shape[mode]
            position, remainder = np.divmod(index - pick.start, pick.step)
            inside = (remainder == 0) & (position >= 0) & (position < len(pick))
            chosen, positions = chosen[inside], (positions * len(pick) + position)[inside]
        return chosen, positions


def as_index(pick: range | int) -> slice | int:
    """The NumPy index that picks these indices."""
    if isinstance(pick, int):
        return pick
    return slice(pick.start, pick.stop if pick.stop >= 0 else None, pick.step)


def is_contiguous(sides: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether a box with these sides is one stretch of a tensor in C order."""
    last = sum((side - 1) * prod(shape[mode + 1 :]) for mode, side in enumerate(sides))
    return last + 1 == prod(sides)


def rounding_margin(shape: Sequence[int], peak: float) -> float:
    """How far platforms may differ in an entry of a model whose entries reach `peak`."""
    return ROUNDING_ALLOWANCE * epsilon(np.dtype(float)) * sum(map(sqrt, shape)) * peak


def tolerance(bound: float, shape: Sequence[int], peak: float, dtype: np.dtype[Any]) -> float:
    """The residual in double precision that keeps an entry within `bound` once it is in `dtype`.

    Rounding to `dtype` moves a value by at most half a unit in the last place. It also at most
    doubles the residual, since the original entry is one of the numbers that it may round to.
    """
    eps = epsilon(dtype)
    bound *= 1 - 4 * eps  # so that the bound also holds when it is checked in `dtype`
    before_rounding = max(bound - eps / 2 * (peak + bound), bound / 2)
    return before_rounding - rounding_margin(shape, peak + bound)


def step_for(tolerance: float, dtype: np.dtype[Any]) -> float:
    """The largest step that leaves a modulus of at most `tolerance`."""
    return tolerance * (sqrt(2) if dtype.kind == "c" else 2)


def needed(residual: Any, tolerance: float, sizes: Any = None) -> tuple[Any, NDArray[np.int64]]:
    """Where a flat residual exceeds `tolerance`, and the steps that bring it within.

    `sizes` is its absolute value, if that is at hand.
    """
    places = np.flatnonzero((abs(residual) if sizes is None else sizes) > tolerance)
    steps = np.rint(split(residual[places]) / step_for(tolerance, residual.dtype))
    return places, steps.astype(np.int64)
