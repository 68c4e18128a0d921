"""The file format of a saved batch, which docs/files.md describes."""

from __future__ import annotations

from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from . import archives
from .archives import BATCH, field
from .atomic import replacing
from .saved import SERIES

VERSION = 1
_BY_ITEM = {"relative_error": "f", "converged": "b", "sweeps": "i", "passes": "i"}


class BatchRecord(NamedTuple):
    """A batch as NumPy arrays."""

    core: Any
    factors: list[Any]
    modes: tuple[int, ...]
    ranks: Any
    by_item: dict[str, Any]
    """The error, the convergence, the sweeps and the passes."""
    series: list[Any]
    """Those of the history, with the items one after the other."""
    dims: tuple[Any, ...]


def write(path: str | PathLike[str], record: BatchRecord) -> None:
    """Save a record as an .npz file, atomically. Each item's entries lie together in it."""
    arrays: dict[str, Any] = {
        BATCH: np.int64(VERSION),
        "core": np.ascontiguousarray(record.core),
        **{f"factor_{i}": np.ascontiguousarray(factor) for i, factor in enumerate(record.factors)},
        "modes": np.array(record.modes, np.int64),
        "ranks": np.array(record.ranks, np.int64),
        **record.by_item,
        **{f"history_{name}": x for name, x in zip(SERIES, record.series, strict=True)},
        "dims": np.array(record.dims if all(isinstance(d, str) for d in record.dims) else (), str),
    }
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(path: str | PathLike[str], mapped: bool) -> BatchRecord:
    """The record in a file. If `mapped`, its large arrays are left there."""
    with archives.opened(path, BATCH, VERSION) as (archive, _):
        modes = tuple(field(archive, "modes", "i", 1).tolist())
        record = BatchRecord(
            field(archive, "core", "fc", None, mapped),
            [field(archive, f"factor_{i}", "fc", 3, mapped) for i in range(len(modes))],
            modes,
            field(archive, "ranks", "i", 2),
            {name: field(archive, name, kind, 1) for name, kind in _BY_ITEM.items()},
            [field(archive, f"history_{name}", "f", 1, mapped) for name in SERIES],
            tuple(field(archive, "dims", "U", 1).tolist()),
        )
        _check(record)
    return record


def _check(record: BatchRecord) -> None:
    core, factors, modes, ranks, by_item, series, _ = record
    if not modes or len(set(modes)) < len(modes) or not set(modes) <= set(range(core.ndim - 1)):
        raise ValueError(f"modes {list(modes)} do not fit cores of shape {core.shape}")
    widths = [core.shape[1 + mode] for mode in modes]
    if [(f.shape[2], f.dtype) for f in factors] != [(width, core.dtype) for width in widths]:
        raise ValueError("the factors do not fit the cores")
    if {len(array) for array in (*factors, ranks, *by_item.values())} != {len(core)}:
        raise ValueError("its arrays differ in their number of items")
    if ranks.shape[1] != len(modes) or np.any(ranks < 1) or np.any(ranks > widths):
        raise ValueError("the ranks do not fit the factors")
    if np.any(by_item["sweeps"] < 0) or {len(x) for x in series} != {by_item["sweeps"].sum()}:
        raise ValueError("the history does not fit the sweeps")
