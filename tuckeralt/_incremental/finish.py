"""From the summary of the blocks to a small model, whose error is bounded without the data.

Let D be the energy that the bases dropped, T what the SVDs dropped inside them, and E the squared
error of the last truncation. These parts are orthogonal, except that the model of an early slice
may reach into directions that were added later. If it does so by δⱼ on a stretch of slices whose
bases dropped Dⱼ, the squared error is at most D + T + E + 2 Σ δⱼ √Dⱼ.
"""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, epsilon
from .._base.models import Model
from .._base.tolerances import SMALLEST_ERROR
from .._models.intake import CoreInput
from .._tucker import tucker
from .summary import Summary

FIRST_TRY = 0.97  # of what is left of the bound: the rest is for the last term
OVERSHOOT = 1.3  # times the excess: a smaller last truncation changes that term a little
UNUSED = 0.1  # of the squared bound: if more is left, the model is truncated once more
TRIES = 8


class _Truncation(NamedTuple):
    """A model within the summary's bases, with D + T + E, and with the whole bound."""

    core: Array
    factors: Factors
    lost: float
    bound: float


def finished(summary: Summary, backend: Backend, allowed: float) -> tuple[Model, float]:
    """A model in the summary's scale, and a bound on the share of the energy that it loses."""
    mode, energy = summary.mode, summary.energy or 1.0
    sizes = {m: basis.shape[0] for m, basis in summary.bases.items()} | {mode: summary.length}
    shape, limit = [sizes[m] for m in sorted(sizes)], allowed * energy

    def truncated(old: _Truncation, budget: float) -> _Truncation:
        kept = float(backend.to_numpy(backend.squared_norm(old.core)))
        least = SMALLEST_ERROR * epsilon(backend.dtype(old.core))
        error = min(max((budget / (kept or energy)) ** 0.5, least), 0.999)
        new = tucker(CoreInput(old.core, shape, {}, backend), error=error)
        if old.factors:
            factors = {m: old.factors[m] @ factor for m, factor in new._by_mode.items()}
        else:
            factors = new._by_mode | {mode: summary.by_slice(backend, new.factors[mode])}
        lost = old.lost + new.relative_error**2 * kept
        return _Truncation(
            new.core, factors, lost, lost + _overlap(summary, backend, new.core, factors)
        )

    known = summary.dropped + summary.truncated
    whole, budget = (
        _Truncation(summary.core(backend), {}, known, known),
        FIRST_TRY * (limit - known),
    )
    for tries_left in reversed(range(TRIES)):
        # Untruncated, δ² is at most T, and so the bound is at most (√D + √T)².
        best = truncated(whole, budget if tries_left else 0.0)
        if (excess := best.bound - limit) <= 0:
            break
        budget = max(min(budget, best.lost - known) - OVERSHOOT * excess, budget / 4)
    if -excess > UNUSED * limit:  # the sweeps after the search for the ranks have made room
        smaller = truncated(best, -excess / OVERSHOOT**0.5)
        best = smaller if smaller.bound <= limit else best
    factors = best.factors | {m: basis @ best.factors[m] for m, basis in summary.bases.items()}
    return Model(backend, best.core, factors), best.bound / energy


def _overlap(summary: Summary, backend: Backend, core: Array, factors: Factors) -> float:
    """2 Σ δⱼ √Dⱼ. Each δⱼ² is at most the sum over the modes of what lies beyond that basis."""
    terms, ends = [], accumulate(stretch.length for stretch in summary.stretches)
    for (length, widths, dropped), end in zip(summary.stretches, ends, strict=True):
        pairs = zip(summary.bases, widths, strict=True)
        beyond = {m: factors[m][width:] for m, width in pairs if width < factors[m].shape[0]}
        if not (dropped and beyond):
            continue
        part = backend.mode_product(
            core, _short(backend, factors[summary.mode][end - length : end]), summary.mode
        )
        outside = (backend.mode_product(part, _short(backend, F), m) for m, F in beyond.items())
        terms.append(sum(map(backend.squared_norm, outside)) * dropped)
    return float(2 * (backend.read_scalars(terms) ** 0.5).sum()) if terms else 0.0


def _short(backend: Backend, matrix: Array) -> Array:
    """A matrix with no more rows than columns that gives every product the same norm."""
    return backend.triangle(matrix) if matrix.shape[0] > matrix.shape[1] else matrix
