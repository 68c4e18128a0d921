"""The histories of the items of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._calls.result import History
from .._core.state import HistoryEntry


class Histories(NamedTuple):
    """Each series holds the sweeps of the first item, then those of the second, and so on."""

    starts: Any
    """Where each item's begin, and where the last one's end."""
    passes: Any
    objective: Any
    kkt: Any
    seconds: Any

    @classmethod
    def of(cls, entries: Sequence[HistoryEntry], count: int) -> Histories:
        """From the record of a run on so many items."""
        items = np.concatenate([np.zeros(0, int), *(each.items for each in entries)])
        order, lengths = np.argsort(items, kind="stable"), [len(each.items) for each in entries]
        objective = np.concatenate([[], *(each.objective for each in entries)])
        kkt = np.concatenate([[], *(each.kkt for each in entries)])
        seconds = np.repeat([float(each.seconds) for each in entries], lengths) if entries else kkt
        each_pass = np.repeat([each.passes for each in entries], lengths) if entries else kkt
        passes = np.bincount(items, each_pass, count).astype(np.int64)
        starts = starts_of(np.bincount(items, minlength=count))
        return cls(starts, passes, objective[order], kkt[order], seconds[order])

    def of_item(self, item: int) -> History:
        own = slice(*self.starts[item : item + 2])
        return History(
            self.objective[own].tolist(), self.kkt[own].tolist(), self.seconds[own].tolist()
        )

    def of_items(self, items: Any) -> Histories:
        starts = starts_of(sweeps := self.starts[items + 1] - self.starts[items])
        rows = np.arange(starts[-1]) + np.repeat(self.starts[items] - starts[:-1], sweeps)
        return Histories(starts, self.passes[items], *(np.asarray(x[rows]) for x in self[2:]))


def starts_of(sweeps: Any) -> Any:
    return np.concatenate([[0], np.cumsum(sweeps)]).astype(np.int64)
