"""Further runs from other starts, past saddle points and on request. The best fit is kept."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, islice
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.items import any_of
from .._base.linalg import Factors, epsilon, gaussian
from .._tensors.memory import SMALL
from . import starts
from .data import Data
from .loop import Fit
from .products import Products
from .saddle_points import SaddlePointSigns
from .state import Settings, Start, State

PERTURBATIONS = 0.3, 0.05, 0.6  # the norm of what is added to each column
NARROWING = 1, 1, 0.65, 0.45, 0.25, 0.1, 0  # the share of its spare columns that a restart keeps
MAX_PERTURBATIONS = 24
PROGRESS = 1e-3  # of the error or of f: a smaller gain is the same optimum, better converged

Attempt = Callable[[Data, Start], Fit]
NextStart = Callable[[Data, Factors], Start]
"""From the data and the best factors so far."""


def widened(rank: int) -> int:
    """The number of columns that a restart begins with."""
    return max(2 * rank, rank + 9)


def narrowed(data: Data, best: Factors, free: Sequence[int], rng: np.random.Generator) -> Start:
    """Random factors with columns to spare, which HOOI sweeps give up by stages.

    That finds far better optima than a random start at the ranks themselves.
    """
    known, ranks = data.known, {mode: best[mode].shape[-1] for mode in free}
    widths = {mode: min(known.shape[mode], widened(rank)) for mode, rank in ranks.items()}
    wide = best | starts.random(known, widths, rng).factors
    state = State(Start(Products(known), wide), Settings(free, -np.inf))
    for share in NARROWING:
        for mode, rank in ranks.items():
            width = rank + round(share * (widths[mode] - rank))
            state.move_to({mode: state.subproblem(mode).top_singular_vectors(width)})
    return _spanning(data, best, {mode: state.factors[mode] for mode in free})


def _spanning(data: Data, best: Factors, columns: Factors) -> Start:
    """The start that has the spans of `columns` for their modes, and otherwise `best`."""
    orthonormal = data.tensor.backend.orthonormal
    return data.start_at(best | {mode: orthonormal(each) for mode, each in columns.items()})


class Restarts(NamedTuple):
    """What a kind of model brings to the search: its random starts, and how its fits compare."""

    start: Callable[[Factors, Sequence[int], np.random.Generator], Start]
    """Draws a start of the ranks of the best factors, and keeps those that are not free."""
    penalty: Callable[[Fit], float] = lambda fit: 0.0
    """What its cost holds beyond the squared error, as a share of ‖B‖²."""


class Search:
    """The best fit so far."""

    def __init__(
        self,
        data: Data,
        fit: Fit,
        attempt: Attempt,
        modes: Sequence[int],
        free: Sequence[int],
        rng: np.random.Generator,
        restarts: Restarts | None = None,
    ) -> None:
        self.best, self.data, self._attempt = fit, data, attempt
        self._restarts = restarts or Restarts(partial(narrowed, data))
        self.modes, self._free, self.rng = modes, free, rng
        self._backend = data.tensor.backend

    def best_of(self, restarts: int, improve: Callable[[Search], None] | None) -> Fit:
        """The best fit after so many random starts. `improve` follows each that finds a new one."""
        for restart in range(1 + restarts):
            if (not restart or self.restart()) and improve:
                improve(self)
        return self.best

    def escape(self) -> None:
        """Leave a fit that is worse than the largest entry, or that a perturbation can improve."""
        known = self.data.known
        if len(self._free) < 2 or len(shape := known.shape[known.lead :]) < 3:
            return  # a singular value problem, which has no bad optimum
        signs = SaddlePointSigns(known, self.best, self._free)
        low, stuck = signs.below_largest_entry(), signs.of_saddle()
        if not any_of(low | stuck):
            return
        self._try(np.asarray(low), self._through_largest_entry)
        # On a large tensor, one perturbation that fails is enough.
        patience = len(PERTURBATIONS) if prod(shape) <= SMALL else 1
        left = patience * np.asarray(low | stuck)
        for size in islice(cycle(PERTURBATIONS), MAX_PERTURBATIONS):
            if not any_of(left):
                break
            progress = self._try(left > 0, partial(self._perturbed, size))
            left = np.where(progress, patience, np.maximum(left - 1, 0))

    def restart(self) -> bool:
        """One random start. Returns whether it found a better optimum."""
        draw, free = self._restarts.start, self._free
        return bool(free and self._try(True, lambda _, best: draw(best, free, self.rng)))

    def restart_at_random(self) -> None:
        """One start from factors that keep next to nothing of the best."""
        self._try(bool(self._free), partial(self._perturbed, 100))

    def start_from(self, start: Start) -> None:
        """One further run, from a start that the caller has made."""
        self._try(True, lambda *_: start)

    def _perturbed(self, size: float, data: Data, factors: Factors) -> Start:
        def noise(factor: Array) -> Array:
            draw = gaussian(self._backend, self.rng, factor.shape, data.known.dtype)
            return draw * (size / factor.shape[-2] ** 0.5)

        return _spanning(data, factors, {m: factors[m] + noise(factors[m]) for m in self._free})

    def _through_largest_entry(self, data: Data, factors: Factors) -> Start:
        """Each factor gives its weakest column up for that entry's unit vector."""
        known = data.known
        position, columns = known.peak_position(), Factors()
        for mode in self._free:
            unit = np.arange(known.shape[mode]) == position[..., mode - known.lead, None]
            first = self._backend.asarray(unit[..., None], known.dtype)
            columns[mode] = self._backend.concatenate([first, factors[mode][..., :-1]], -1)
        return _spanning(data, factors, columns)

    def _try(self, chosen: Any, next_start: NextStart) -> Any:
        """If `chosen`, run from a new start, keep what costs less, and say whether that gained."""
        best, data = self.best, self.data
        if best.interrupted or not chosen:
            return False
        fit = self._attempt(data, next_start(data, {m: best.factors[m] for m in self.modes}))
        old, new = (each.error + self._restarts.penalty(each) for each in (best, fit))
        better, gained = self._compared(old, new)
        self.best = (fit if better else best)._replace(interrupted=fit.interrupted)
        return gained

    def _compared(self, old: Any, new: Any) -> tuple[Any, Any]:
        """Whether the new cost is lower, and whether it is that of another optimum."""
        better = new < old * (1 - 16 * epsilon(self.data.tensor.dtype))
        return better, better & (old - new > PROGRESS * np.minimum(new, 1 - new))
