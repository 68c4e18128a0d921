"""The missing entries of a fit: which are never observed, and which the model determines."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import xarray as xr

from .._base.warn import warn
from .._completion.determinacy import INFLATED, OVERSHOOT
from . import _layout, _preprocessing
from ._components import span, times, unfolded
from ._decomposing import occupied

CHANCE = 0.01  # empty fibres that scattered holes may be expected to leave
MOST_STEPS = 100  # of conjugate gradients: what they leave open is too ill-conditioned to trust
SOLVED, LEAST_OPEN, MOST_OPEN = 1e-7, 1e-4, 0.02  # of the root mean square of the random change


def described(
    data: xr.DataArray,
    values: Any,
    steps: _preprocessing.Steps,
    centred: list[str],
    parts: tuple[Any, dict[int, Any]],
    model: Any,
) -> tuple[dict[str, Any], bool]:
    """The variables that say which holes stay open, and whether some do by default.

    The warnings of the fit then speak of values that nobody sees, and ours take their place.
    """
    missing, seen = data.variable.isnull(), ~np.isnan(values)
    if seen.all():
        return {}, False
    found = _never_observed(missing, centred)
    # An empty slice has no value, and nor has an entry without a mean, a deviation or a weight.
    zeros = xr.Variable(data.dims, np.zeros(data.shape))
    has_value = np.zeros(data.shape, bool)
    has_value[np.ix_(*occupied(values))] = True
    has_value &= _preprocessing.undone(steps, zeros).notnull().transpose(*data.dims).values
    free = np.zeros(data.shape, bool)
    if (holes := has_value & ~seen).any():
        gains = np.where(has_value, (zeros + _preprocessing.gains(steps)).values, 0)
        free = holes & _undetermined(seen, *parts, data.get_axis_num(centred), gains)
    land = reduce(or_, found.values(), zeros > 0).transpose(*data.dims).values | ~has_value
    if count := np.count_nonzero(free & ~land):
        warn(
            f"the model is not determined by the observed entries at {count:,} of the holes, "
            "which stay NaN. A lower rank may determine them."
        )
    if land.any():
        _check_filled(values, model, holes & ~land & ~free)
    if free.any():
        found[_layout.UNDETERMINED] = xr.Variable(data.dims, free)
    return found, bool(land.any())


def _never_observed(missing: xr.Variable, centred: list[str]) -> dict[str, Any]:
    """The points that are never observed, such as land.

    Such a point is a fibre with no observed entry, along a dimension that has far more of them than
    scattered holes would leave. If one dimension is centred over, it is that one. Otherwise it is
    any centred one, and the one whose empty fibres hold most.
    """
    empty = {str(dim): missing.all([dim]) for dim in missing.dims}
    dims = [dim for dim, each in empty.items() if _exceed_chance(missing, each, dim)]
    most = sorted(dims, key=lambda dim: -float(empty[dim].mean()))[: len(centred) != 1]
    return {f"never_observed_along_{d}": empty[d] for d in dims if d in (*centred, *most)}


def _exceed_chance(missing: xr.Variable, empty: xr.Variable, dim: str) -> bool:
    size, count = missing.sizes[dim], int(empty.sum())
    among_others = (int(missing.sum()) - count * size) / ((empty.size - count) * size)
    share = among_others
    for _ in range(MOST_STEPS):  # those fibres lack the holes of the ones that chance has emptied
        share = among_others + (1 - among_others) * share**size
    expected = share**size * (empty.size - count) / (1 - share**size)
    return size > 1 and count > 2 * expected + 5 * expected**0.5 * (expected > CHANCE)


def _undetermined(
    seen: Any, core: Any, factors: Mapping[int, Any], mean_axes: tuple[int, ...], gains: Any
) -> Any:
    """True at the holes whose values can change while the model stays the same on the rest.

    A random change of the core, the factors and the mean is fitted again from its observed entries
    alone. It comes back wherever those determine the model. `gains` are what multiplied the data
    after its mean over `mean_axes` was removed.
    """
    project = _onto_changes(core, factors, mean_axes, np.broadcast_to(gains, seen.shape))
    rng, found = np.random.default_rng(0), np.zeros(seen.shape, bool)
    for _ in range(2):  # one change may be small by chance at an entry that is free
        left = project(rng.standard_normal(seen.shape))
        left /= np.sqrt(np.mean(abs(left) ** 2))
        direction = left * seen
        square, count = np.vdot(direction, direction).real, np.count_nonzero(seen)
        for _ in range(MOST_STEPS):
            if square <= SOLVED**2 * count:
                break
            image = project(direction)
            left -= square / np.vdot(direction, image).real * image
            residual = left * seen
            before, square = square, np.vdot(residual, residual).real
            direction = residual + square / before * direction
        limit = min(LEAST_OPEN / SOLVED * max(SOLVED, (square / count) ** 0.5), MOST_OPEN)
        found |= ~seen & (abs(left) > limit)
        if not found.any():
            break
    return found


def _onto_changes(
    core: Any, factors: Mapping[int, Any], mean_axes: tuple[int, ...], gains: Any
) -> Callable[[Any], Any]:
    """The sum of the projections on what a change of each part of the model adds to it."""
    bases = {axis: span(factor) for axis, factor in factors.items()}
    adjoints = {axis: basis.conj().T for axis, basis in bases.items()}
    core = times(core, {axis: adjoints[axis] @ factor for axis, factor in factors.items()})
    rows = {axis: span(unfolded(core, axis).conj().T) for axis in bases}
    norms = (gains**2).sum(mean_axes, keepdims=True) if mean_axes else None

    def project(tensor: Any) -> Any:
        total = times(times(tensor, adjoints), bases)
        for axis, P in bases.items():
            others = [other for other in bases if other != axis]
            part = np.moveaxis(times(tensor, {o: adjoints[o] for o in others}), axis, 0)
            change = part.reshape(len(part), -1) @ rows[axis]
            change = (change - P @ (adjoints[axis] @ change)) @ rows[axis].conj().T
            part = np.moveaxis(change.reshape(part.shape), 0, axis)
            total = total + times(part, {other: bases[other] for other in others})
        if norms is not None:
            sums = (gains * tensor).sum(mean_axes, keepdims=True)
            total = total + gains * (sums / np.where(norms > 0, norms, 1))
        return total

    return project


def _check_filled(values: Any, model: Any, filled: Any) -> None:
    """The signs of a wild guess that a masked fit looks for, on the `filled` holes alone."""
    observed, guesses = values[~np.isnan(values)], model[filled]
    both = np.concatenate([observed, guesses])
    is_wild = np.mean(abs(both) ** 2) > INFLATED**2 * np.mean(abs(observed) ** 2)
    if values.dtype.kind != "c":
        is_wild |= np.ptp(both) > (1 + OVERSHOOT) * np.ptp(observed) > 0
    if is_wild:
        warn(
            "the model is not determined by the observed entries: in some holes it lies far "
            "outside the range of the data, so do not trust it there. Lower the rank, or try "
            "restarts."
        )
