"""Further runs from other starts, past saddle points and on request. The best fit is kept."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, islice
from math import prod
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from tuckeralt_backends import Array

from .._base.items import any_of
from .._base.linalg import Factors, epsilon, gaussian
from .._tensors.memory import InMemory
from .data import Data
from .loop import Fit, HistoryEntry
from .products import Products
from .run_state import Settings, Start, State
from .saddle_points import Signs
from .starting import starts

PERTURBATIONS = 0.3, 0.05, 0.6  # the norm of what is added to each column
PATIENT_ENTRIES = 2**20  # entries: on a larger tensor, one perturbation that fails is enough
NARROWING = 1, 1, 0.65, 0.45, 0.25, 0.1, 0  # the share of its spare columns that a restart keeps
MAX_PERTURBATIONS = 24
PROGRESS = 1e-3  # of the error or of f: a smaller gain is the same optimum, better converged

Attempt = Callable[[Data, Start], Fit]
NextStart = Callable[[Data, Factors], Start]
"""From the data and the best factors so far."""


class RandomStart(Protocol):
    """Draws a start of the ranks of `best`, whose factors it keeps for the modes not `free`."""

    def __call__(
        self, data: Data, best: Factors, free: Sequence[int], rng: np.random.Generator
    ) -> Start: ...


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

    start: RandomStart = narrowed
    penalty: Callable[[Data, Fit], float] = lambda data, fit: 0.0
    """What its cost holds beyond the squared error, as a share of ‖B‖²."""


ORTHONORMAL = Restarts()


class Search:
    """The best fit so far, of one tensor or of each tensor of a batch."""

    def __init__(
        self,
        data: Data,
        fit: Fit,
        attempt: Attempt,
        modes: Sequence[int],
        free: Sequence[int],
        rng: np.random.Generator,
        restarts: Restarts = ORTHONORMAL,
    ) -> None:
        self.best, self.data, self._attempt, self._restarts = fit, data, attempt, restarts
        self.modes, self._free, self.rng = modes, free, rng
        self._backend, self._batch_axes = data.tensor.backend, data.tensor.batch_axes

    def best_of(self, restarts: int, improve: Callable[[Search], None] | None) -> Fit:
        """The best fit after so many random starts. `improve` follows each that finds a new one."""
        for restart in range(1 + restarts):
            if (not restart or self.restart()) and improve:
                improve(self)
        return self.best

    def escape(self) -> None:
        """Leave a fit that is worse than the largest entry, or that a perturbation can improve."""
        known = self.data.known
        if len(self._free) < 2 or len(known.shape) - self._batch_axes < 3:
            return  # a singular value problem, which has no bad optimum
        signs = Signs(known, self.best, self._free)
        low, stuck = signs.below_largest_entry(), signs.of_saddle()
        if not any_of(low | stuck):
            return
        self._try(np.asarray(low), self._through_largest_entry)
        patience = (
            len(PERTURBATIONS) if prod(known.shape[self._batch_axes :]) <= PATIENT_ENTRIES else 1
        )
        left = patience * np.asarray(low | stuck)
        for size in islice(cycle(PERTURBATIONS), MAX_PERTURBATIONS):
            if not any_of(left):
                break
            progress = self._try(left > 0, partial(self._perturbed, size))
            left = np.where(progress, patience, np.maximum(left - 1, 0))

    def restart(self) -> bool:
        """One random start. Returns whether it found a better optimum."""
        start = partial(self._restarts.start, free=self._free, rng=self.rng)
        return bool(self._free and self._try(np.True_, start))

    def start_from(self, start: Start) -> None:
        """One further run, from a start that the caller has made."""
        self._try(np.True_, lambda *_: start)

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
            unit = np.arange(known.shape[mode]) == position[..., mode - self._batch_axes, None]
            first = self._backend.asarray(unit[..., None], known.dtype)
            columns[mode] = self._backend.concatenate([first, factors[mode][..., :-1]], -1)
        return _spanning(data, factors, columns)

    def _try(self, chosen: Any, next_start: NextStart) -> Any:
        """Run the chosen tensors from a new start, keep what costs less, and say which gained."""
        best, data, backend = self.best, self.data, self._backend
        if best.interrupted or not any_of(chosen):
            return np.zeros_like(chosen)
        factors = {mode: best.factors[mode] for mode in self.modes}
        if self._batch_axes:
            items = np.flatnonzero(chosen)
            data = Data(cast(InMemory, data.tensor).items(items))
            factors = {m: f[backend.asarray(items, np.int64)] for m, f in factors.items()}
        fit = self._attempt(data, next_start(data, factors))
        old = best.error + self._restarts.penalty(self.data, best)
        new = np.array(old)
        new[chosen] = fit.error + self._restarts.penalty(data, fit)
        better = new < old * (1 - 16 * epsilon(data.tensor.dtype))
        if self._batch_axes:
            self.best = self._merged(fit, items, better)
        else:
            self.best = (fit if better else best)._replace(interrupted=fit.interrupted)
        return better & (old - new > PROGRESS * np.minimum(new, 1 - new))

    def _merged(self, new: Fit, items: Any, better: Any) -> Fit:
        """The best fit, with the `better` items taken from `new`, which is that of `items`."""
        backend, old = self._backend, self.best
        picks = np.arange(len(better))
        picks[better] = len(better) + np.flatnonzero(better[items])

        def on_device(first: Array, second: Array) -> Array:
            return backend.concatenate([first, second], 0)[backend.asarray(picks, np.int64)]

        def on_host(first: Any, second: Any) -> Any:
            return np.concatenate([first, second])[picks]

        history = [_of(each, ~better) for each in old.history]
        history += [_of(each._replace(items=items[each.items]), better) for each in new.history]
        factors = {mode: on_device(old.factors[mode], new.factors[mode]) for mode in old.factors}
        return old._replace(
            core=on_device(old.core, new.core),
            factors=factors,
            converged=on_host(old.converged, new.converged),
            history=history,
            error=on_host(old.error, new.error),
            weakest=on_host(old.weakest, new.weakest),
        )


def _of(each: HistoryEntry, wanted: Any) -> HistoryEntry:
    own = wanted[each.items]
    return each._replace(items=each.items[own], objective=each.objective[own], kkt=each.kkt[own])
