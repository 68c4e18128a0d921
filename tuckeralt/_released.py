"""Pickles name the module that a class was in. This keeps the released ones loading."""

from __future__ import annotations

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from . import _batch
from ._batch.call import tucker_batch
from ._batch.result import BatchResult
from ._calls.reporting import ConvergenceWarning
from ._calls.result import CorrectedModel, History, TuckerResult
from ._completion.call import complete
from ._core.state import HistoryEntry
from ._formats.catalogue import read_tensor
from ._formats.entry import Entry, InputFileError
from ._hosvd import hosvd
from ._inspection.call import kkt_residual
from ._iterations import asi, hooi
from ._load import load
from ._non_negative.call import non_negative_tucker
from ._packing import corrections
from ._packing.call import pack
from ._tucker import tucker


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
        super().__setstate__(fields | {"_record": record})
        object.__setattr__(self, "__class__", BatchResult)


def _named(*values: Any) -> dict[str, object]:
    return {value.__name__: value for value in values}


_CALLS = _named(tucker, hosvd, kkt_residual, hooi, asi, complete, non_negative_tucker)
_RESULTS = _named(TuckerResult, History, CorrectedModel, load)
_OLD_PATHS: dict[str, dict[str, object]] = {
    "_api": _CALLS,
    "_api.batch": _named(BatchResult, tucker_batch),
    "_api.calls": _CALLS,
    "_api.completion": _CALLS,
    "_api.driver": _named(ConvergenceWarning),
    "_api.iterations": _CALLS,
    "_api.loading": _RESULTS,
    "_api.non_negative": _CALLS,
    "_api.packing": _named(pack),
    "_api.result": _RESULTS,
    "_driver": _named(ConvergenceWarning),
    "_engine": {},
    "_engine.batch": {"Round": SimpleNamespace},
    "_engine.loop": {"HistoryEntry": HistoryEntry, "Round": HistoryEntry},
    "_engine.packing": {},
    "_engine.packing.corrections": _named(corrections.Corrections),
    "_engine.state": {"Report": SimpleNamespace},
    "_files": {},
    "_files.catalogue": _named(read_tensor),
    "_io": {},
    "_io.catalogue": _named(read_tensor),
    "_io.entry": _named(Entry, InputFileError),
    "_result": _RESULTS,
}

for _path, _names in _OLD_PATHS.items():
    sys.modules[f"tuckeralt.{_path}"] = _module = ModuleType(f"tuckeralt.{_path}")
    vars(_module).update(_names)

# The first release had a module of this name, where there is now a folder.
vars(_batch).update(BatchResult=_FirstBatchResult, tucker_batch=tucker_batch)
