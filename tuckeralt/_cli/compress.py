"""`tuckeralt compress`."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from tuckeralt_backends import get_backend

from .._base.arrays import dtype_of, with_precision, working_dtype
from .._base.extras import require
from .._base.warn import warn
from .._calls.checks import STARTS
from .._calls.intake import default_budget
from .._calls.result import TuckerResult
from .._formats import catalogue
from .._formats.entry import Entry, InputFileError
from .._formats.file_lists import Files, each_file
from .._hosvd import hosvd
from .._inspection import views
from .._iterations import asi, hooi
from .._non_negative.call import non_negative_tucker
from .._packing.call import pack
from .._tensors.base import MissingValuesError, NotFiniteError
from .._tensors.budget import BudgetError, format_bytes
from .._tucker import tucker
from . import paths, report

_NOT_FOR_PACKING = (
    "modes", "tol", "max_sweeps", "start", "restarts", "seed", "backend", "device",
    "precision", "non_negative", "sparsity",
)  # fmt: skip


def run(options: Namespace) -> None:
    """Decompose or pack the tensor in a file, save the result, and report on it."""
    paths.check_output(options.output, options.force, options.input)
    if paths.is_result(options.input):
        raise InputFileError(f"{options.input} is already a result; to resume from it, use --start")
    interruption = _Interruption()
    decompose = _packing(options) if options.pack else _call(options, interruption)
    with paths.opened(options.input, options) as entries:
        entry = catalogue.choose(options.input, entries, options.var)
        if options.var is None and len(entries) > 1 and not entry.sparse:
            print(f"tuckeralt: taking {catalogue.describe(entry)}", file=sys.stderr)
        began = time.perf_counter()
        tensor, memory = _tensor(entry, options)
        with interruption:
            try:
                result = decompose(tensor, memory=memory)
            except NotFiniteError as error:
                what = _holes(entry) if isinstance(error, MissingValuesError) else "infinity"
                raise InputFileError(f"{entry.name} in {options.input} holds {what}") from error
            except BudgetError as error:
                raise MemoryError(f"{options.input}: {error}") from error
            if interruption.asked:
                result = replace(result, converged=False)
            if not options.pack:
                with paths.writing(options.output):
                    result.save(options.output)
    facts = {
        "input": str(options.input),
        "var": entry.name,
        "streamed": bool(memory and not entry.sparse),
    }
    facts |= report.summary(result)
    if options.missing:
        facts |= _missing_entries(tensor, options)
    facts |= _sizes(entry, len(entries) > 1, result, options)
    report.show(
        facts | {"seconds": time.perf_counter() - began, "output": str(options.output)},
        options.json,
    )
    if interruption.asked:
        raise KeyboardInterrupt


def _holes(entry: Entry) -> str:
    count = f"{entry.count_missing():,} of its {prod(entry.shape):,} entries"
    if entry.labels:
        return (
            f"no value at {count}. If those are unknown, add --missing. If they are zero, list "
            "them, or replace the labels by whole numbers"
        )
    if entry.marks_missing:
        return (
            f"NaN, or the file's mark for missing data, at {count}. To fit the rest, add --missing"
        )
    return f"NaN at {count}. If these are missing values, add --missing"


def _missing_entries(tensor: Any, options: Namespace) -> dict[str, Any]:
    """How many there are, and which of the two things becomes of them."""
    if not (count := int(np.count_nonzero(tensor.mask))):
        return {"missing_entries": 0}
    outcome = "the model's estimates; with --pack they stay NaN"
    if options.pack:
        outcome = "NaN; without --pack the model fills them in"
    return {"missing_entries": count, "they_come_back_as": outcome}


def _sizes(entry: Entry, shared: bool, result: TuckerResult, options: Namespace) -> dict[str, Any]:
    """The bytes in and out, with a warning if they grew. A `shared` file holds other arrays too."""
    stored, written = _stored_bytes(entry, options.input), options.output.stat().st_size
    own = views.tensor_bytes(entry.sparse or entry)
    before = min(stored, own) if shared else stored
    if written > before and not (options.pack and written > own):  # then pack has warned
        warn(
            f"the output has {written:,} bytes, more than the input's {before:,}. "
            f"For a smaller file, {' or '.join(_ways_to_shrink(entry, result, options))}."
        )
    facts = {"bytes_in": stored, "bytes_out": written}
    if options.json:
        return facts | {"size_ratio": before / written}
    return facts | {"size": f"{views.size_in_words(before, written)} than the input"}


def _ways_to_shrink(entry: Entry, result: TuckerResult, options: Namespace) -> Iterator[str]:
    if not options.pack:
        if not entry.sparse:
            yield "use --pack with --error"
        if np.finfo(dtype_of(result.core)).bits > 32:
            yield "add --precision single"
    yield "allow a larger error" if options.pack or options.error else "lower the rank"


def _stored_bytes(entry: Entry, source: Path | Files) -> int:
    if entry.path.suffix.lower() == ".hdr":  # the data lies beside it
        return entry.nbytes
    files = (
        f for path in each_file(source) for f in (path.rglob("*") if path.is_dir() else [path])
    )
    return sum(file.stat().st_size for file in files if file.is_file())


def _packing(options: Namespace) -> Callable[..., TuckerResult]:
    if options.error is None and options.max_error is None:
        raise ValueError("--pack needs --error or --max-error, and chooses the ranks itself")
    if options.rank is not None:
        raise ValueError("--pack chooses the ranks itself, so drop --rank")
    if options.missing and options.memory:
        raise ValueError("--missing needs the whole tensor, so no --memory")
    flags = {name: getattr(options, name) for name in _NOT_FOR_PACKING}
    given = [name for name, value in flags.items() if value is not None and value is not False]
    if given := given + ["method"] * (options.method != "tucker"):
        raise ValueError(f"--pack takes no --{given[0].replace('_', '-')}")
    require("constriction", "pack")

    def write(tensor: Any, memory: int | None) -> TuckerResult:
        with paths.writing(options.output):
            bounds = {"error": options.error, "max_error": options.max_error}
            return pack(tensor, options.output, **bounds, memory=memory)

    return write


def _call(options: Namespace, callback: _Interruption) -> Callable[..., TuckerResult]:
    """The library's call that the flags ask for, still without its tensor."""
    if options.max_error is not None:
        raise ValueError("--max-error needs --pack, since only a packed file holds corrections")
    common = {"modes": options.modes, "backend": options.backend, "device": options.device}
    if options.precision:
        common["dtype"] = options.precision
    sweeping = {
        "tol": options.tol,
        "max_sweeps": options.max_sweeps,
        "seed": options.seed,
        "init": options.start,
    }
    sweeping = {name: value for name, value in sweeping.items() if value is not None}
    rank, error = options.rank, options.error
    get_backend(options.backend, options.device)  # fail before the input is read
    if options.start is not None and options.start not in STARTS:
        start = sweeping["init"] = paths.load_result(Path(options.start))
        rank = start.rank if rank is None and error is None else rank
    if rank is None and error is None:
        raise ValueError("give --rank or --error")
    if options.missing and (options.method != "tucker" or options.memory):
        raise ValueError("--missing needs --method tucker and the whole tensor, so no --memory")
    if options.non_negative:
        if options.method != "tucker":
            raise ValueError("--non-negative takes no --method")
        if rank is None:
            raise ValueError("--non-negative needs --rank, and takes no --error")
        common["sparsity"] = options.sparsity
    elif options.sparsity is not None:
        raise ValueError("--sparsity is for --non-negative")
    if options.restarts is not None:
        if options.method != "tucker":
            raise ValueError(f"--restarts is for --method tucker, not {options.method}")
        common["restarts"] = options.restarts
    if options.method.endswith("hosvd"):
        if sweeping:
            raise ValueError(f"{options.method} takes no --tol, --max-sweeps, --start or --seed")
        return partial(
            hosvd, rank=rank, error=error, sequential=options.method == "st-hosvd", **common
        )
    if error is not None:
        if options.method != "tucker":
            raise ValueError(f"{options.method} needs --rank; --error is for tucker and hosvd")
        common["error"] = error
    methods: dict[str, Callable[..., TuckerResult]] = {"tucker": tucker, "hooi": hooi, "asi": asi}
    method = non_negative_tucker if options.non_negative else methods[options.method]
    return partial(
        method, rank=rank, callback=callback, progress=sys.stderr.isatty(), **common, **sweeping
    )


def _tensor(entry: Entry, options: Namespace) -> tuple[Any, int | None]:
    """The tensor, and the budget if it is to be streamed."""
    if entry.sparse and options.missing:
        raise ValueError(
            "--missing is for NaN in a dense tensor; in a sparse one, absent means zero"
        )
    if entry.sparse:
        return entry.sparse, options.memory
    if options.missing:
        hidden = np.isnan(array := np.asarray(entry))
        if options.pack and entry.integers:  # whose range a packed file keeps
            array = np.where(hidden, 0, array).astype(entry.integers)
        return np.ma.masked_array(array, hidden), None
    budget = options.memory or default_budget(get_backend())
    dtype = working_dtype(entry.dtype)
    if options.precision:
        dtype = with_precision(dtype, np.dtype(options.precision))
    size = prod(entry.shape) * max(dtype.itemsize, entry.dtype.itemsize)
    if options.memory is None and (size <= budget or not entry.in_slabs):
        array = np.asarray(entry)
        is_whole = options.pack and entry.integers and not np.isnan(array).any()
        return array.astype(entry.integers, copy=False) if is_whole else array, None
    if entry.in_slabs:
        return entry.for_streaming(), budget
    if entry.nbytes > budget // 2:
        raise MemoryError(
            f"{entry.path} can only be read whole, which needs --memory "
            f"{format_bytes(2 * entry.nbytes)}. For less, convert it to .npy, HDF5 or Zarr."
        )
    return np.asarray(entry), budget - entry.nbytes


class _Interruption:
    """Once a sweep is done, Ctrl-C ends the run after the sweep in hand. A second ends it now."""

    def __init__(self) -> None:
        self.asked = self._has_sweep = False
        self._previous: Any = None

    def __call__(self, iterate: TuckerResult) -> bool:
        self._has_sweep = True
        return self.asked

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            self._previous = signal.signal(signal.SIGINT, self._handle)

    def __exit__(self, *_: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGINT, self._previous)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.asked or not self._has_sweep:
            raise KeyboardInterrupt
        self.asked = True
        os.write(2, b"\ntuckeralt: finishing this sweep to save it; Ctrl-C again to quit\n")
