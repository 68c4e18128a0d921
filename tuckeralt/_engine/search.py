"""Further runs from other starts, of which the best is kept: out of traps, and on request."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, islice
from math import prod
from typing import Any, cast

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, epsilon, gaussian
from .._tensors.base import Tensor
from .._tensors.memory import InMemory
from .data import Data
from .loop import Fit, Round, Run
from .products import Products
from .run_state import Settings, Start, State
from .starting import starts
from .traps import Signs

PUSHES = 0.3, 0.05, 0.6  # the norm of what is added to each column
SMALL = 2**20  # entries: on a larger tensor, one push that fails is enough
NARROWING = 1, 1, 0.65, 0.45, 0.25, 0.1, 0  # the share of its spare columns that a restart keeps
MAX_PUSHES = 24
PROGRESS = 1e-3  # of the error or of f: a smaller gain is the same optimum, better converged

Attempt = Callable[[Data, Start], Fit]
Mover = Callable[[Tensor, Factors], Factors]
"""From the known entries and the best factors, columns that span the next start."""


def widened(rank: int) -> int:
    """The columns that a restart begins with."""
    return max(2 * rank, rank + 9)


class Search:
    """The best fit so far, of one tensor or of each tensor of a batch."""

    def __init__(
        self,
        data: Data,
        fit: Fit,
        attempt: Attempt,
        start: Start,
        free: Sequence[int],
        rng: np.random.Generator,
    ) -> None:
        self.best, self._data, self._attempt = fit, data, attempt
        self._modes, self._free, self._rng = list(start.factors), free, rng
        self._backend, self._lead = data.tensor.backend, data.tensor.lead

    def escape(self) -> None:
        """Leave a fit that is worse than the largest entry, or that a push can improve."""
        known = self._data.known
        if len(self._free) < 2 or len(known.shape) - self._lead < 3:
            return  # a singular value problem, which has no bad optimum
        with self._backend.running():
            signs = Signs(known, self.best, self._free)
            low, stuck = signs.below_largest_entry(), signs.of_saddle()
        self._try(low, self._through_largest_entry)
        patience = len(PUSHES) if prod(known.shape[self._lead :]) <= SMALL else 1
        left = patience * (low | stuck)
        for size in islice(cycle(PUSHES), MAX_PUSHES):
            if not np.count_nonzero(left):
                break
            progress = self._try(left > 0, partial(self._pushed, size))
            left = np.where(progress, patience, np.maximum(left - 1, 0))

    def restart(self) -> bool:
        """One random start. Returns whether it found a better optimum."""
        return bool(self._try(np.True_, self._narrowed))

    def _narrowed(self, known: Tensor, factors: Factors) -> Factors:
        """Random factors with columns to spare, which HOOI sweeps give up by stages.

        That finds far better optima than a random start at the ranks themselves.
        """
        ranks = {mode: factors[mode].shape[-1] for mode in self._free}
        widths = {mode: min(known.shape[mode], widened(rank)) for mode, rank in ranks.items()}
        wide = factors | starts.random(known, widths, self._rng).factors
        state = State(Start(Products(known), wide), Settings(self._free, -np.inf))
        for share in NARROWING:
            for mode, rank in ranks.items():
                width = rank + round(share * (widths[mode] - rank))
                state.move_to({mode: state.subproblem(mode).top_singular_vectors(width)})
        return {mode: state.factors[mode] for mode in self._free}

    def _pushed(self, size: float, known: Tensor, factors: Factors) -> Factors:
        def noise(factor: Array) -> Array:
            draw = gaussian(self._backend, self._rng, factor.shape, known.dtype)
            return draw * (size / factor.shape[-2] ** 0.5)

        return {mode: factors[mode] + noise(factors[mode]) for mode in self._free}

    def _through_largest_entry(self, known: Tensor, factors: Factors) -> Factors:
        """Each factor gives its weakest column up for that entry's unit vector."""
        position, columns = known.peak_position(), Factors()
        for mode in self._free:
            unit = np.arange(known.shape[mode]) == position[..., mode - self._lead, None]
            first = self._backend.asarray(unit[..., None], known.dtype)
            columns[mode] = self._backend.concatenate([first, factors[mode][..., :-1]], -1)
        return columns

    def _try(self, chosen: Any, move: Mover) -> Any:
        """Run the chosen tensors from a new start, and keep what is better. Who made progress?"""
        best, data, backend = self.best, self._data, self._backend
        if best.run.interrupted or not np.count_nonzero(chosen):
            return np.zeros_like(chosen)
        with backend.running():
            factors = {mode: best.run.factors[mode] for mode in self._modes}
            if self._lead:
                items = np.flatnonzero(chosen)
                data = Data(cast(InMemory, data.tensor).items(items))
                factors = {m: f[backend.asarray(items, np.int64)] for m, f in factors.items()}
            moved = {
                m: backend.orthonormal(columns) for m, columns in move(data.known, factors).items()
            }
            start = data.start_at(factors | moved)
        fit = self._attempt(data, start)
        error = np.array(best.error)
        error[chosen] = fit.error
        better = error < best.error * (1 - 16 * epsilon(data.tensor.dtype))
        if self._lead:
            with backend.running():
                self.best = self._merged(fit, items, better)
        else:
            kept = fit if better else best
            self.best = kept._replace(run=kept.run._replace(interrupted=fit.run.interrupted))
        return better & (best.error - error > PROGRESS * np.minimum(error, 1 - error))

    def _merged(self, fit: Fit, items: Any, better: Any) -> Fit:
        """The best fit, with the `better` items taken from `fit`, which is that of `items`."""
        backend, old, new = self._backend, self.best.run, fit.run
        picks = np.arange(len(better))
        picks[better] = len(better) + np.flatnonzero(better[items])

        def on_device(first: Array, second: Array) -> Array:
            return backend.concatenate([first, second], 0)[backend.asarray(picks, np.int64)]

        def on_host(first: Any, second: Any) -> Any:
            return np.concatenate([first, second])[picks]

        rounds = [_of(each, ~better) for each in old.rounds]
        rounds += [_of(each._replace(items=items[each.items]), better) for each in new.rounds]
        factors = {mode: on_device(old.factors[mode], new.factors[mode]) for mode in old.factors}
        converged = on_host(old.converged, new.converged)
        run = Run(on_device(old.core, new.core), factors, converged, rounds, old.last)
        return Fit(
            run, on_host(self.best.error, fit.error), on_host(self.best.weakest, fit.weakest)
        )


def _of(each: Round, wanted: Any) -> Round:
    own = wanted[each.items]
    return each._replace(items=each.items[own], objective=each.objective[own], kkt=each.kkt[own])
