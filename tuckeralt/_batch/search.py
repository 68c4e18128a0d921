"""The search past saddle points, for only those items of a batch that show signs of one."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from tuckeralt_backends import Array

from .._core.data import Data
from .._core.loop import Fit, HistoryEntry
from .._core.search import NextStart, Search
from .tensor import Batch


class BatchSearch(Search):
    """The best fit so far of each item."""

    def _try(self, chosen: Any, next_start: NextStart) -> Any:
        if not len(items := np.flatnonzero(chosen)):
            return np.zeros_like(chosen)
        best, rows = self.best, self._backend.asarray(items, np.int64)
        data = Data(cast(Batch, self.data.tensor).items(items))
        fit = self._attempt(data, next_start(data, {m: best.factors[m][rows] for m in self.modes}))
        errors = np.array(best.error)
        errors[items] = fit.error
        better, gained = self._compared(best.error, errors)
        self.best = self._merged(fit, items, better)
        return gained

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
