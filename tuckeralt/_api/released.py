"""Pickles name the module that a class was in. This keeps the released ones loading."""

from __future__ import annotations

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._engine import loop
from .._engine.loop import HistoryEntry
from .._io.catalogue import read_tensor
from . import calls, result
from .batch import BatchResult, tucker_batch
from .completion import complete
from .driver import ConvergenceWarning
from .iterations import asi, hooi
from .loading import load
from .non_negative import non_negative_tucker
from .result import History, TuckerResult


class _FirstBatchResult(BatchResult):
    """It recorded objectives as shares of each item's energy."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        energy, history = fields.pop("_energy"), fields.pop("_rounds")
        with np.errstate(all="ignore"):
            record = [
                HistoryEntry(
                    r.items, r.report.objective * energy[r.items], r.report.kkt, r.seconds, r.passes
                )
                for r in history
            ]
        vars(self).update(fields, _record=record)
        object.__setattr__(self, "__class__", BatchResult)


_OLD_PATHS: dict[str, dict[str, object]] = {
    "_result": {"TuckerResult": TuckerResult, "History": History, "load": load},
    "_batch": {"BatchResult": _FirstBatchResult, "tucker_batch": tucker_batch},
    "_engine.batch": {"Round": SimpleNamespace},
    "_engine.state": {"Report": SimpleNamespace},
    "_driver": {"ConvergenceWarning": ConvergenceWarning},
    "_files.catalogue": {"read_tensor": read_tensor},
}

for _path, _names in _OLD_PATHS.items():
    sys.modules[f"tuckeralt.{_path}"] = _module = ModuleType(f"tuckeralt.{_path}")
    vars(_module).update(_names)

# A pickled reference to a function names its old module too.
vars(result).update(load=load)
vars(calls).update(asi=asi, complete=complete, hooi=hooi, non_negative_tucker=non_negative_tucker)
vars(loop)["Round"] = HistoryEntry  # and a pickled batch names its history by this name
