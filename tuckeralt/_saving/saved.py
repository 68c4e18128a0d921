"""The file format of a saved result, which docs/files.md describes."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from . import archives
from .archives import field
from .atomic import replacing

VERSION = 3  # 2 adds `non_negative`, and 3 `limits`. A result takes the oldest that holds it.
MARK = archives.RESULT
SERIES = ("objective", "kkt", "seconds")


class Record(NamedTuple):
    """A result as NumPy arrays and plain numbers."""

    core: NDArray[Any]
    factors: list[NDArray[Any]]
    modes: tuple[int, ...]
    relative_error: float
    converged: bool
    passes: int
    history: dict[str, list[float]]
    non_negative: bool = False
    file_bytes: int | None = None
    """The size of the file that it was read from."""
    corrected: tuple[Record, Any] | None = None
    """Of a packed file of version 2: the model in double precision, and what is added to it."""
    limits: tuple[float, float] | None = None
    """The range that the values are clipped to."""
    dims: tuple[Any, ...] = ()
    """The names of the modes. Any version may hold them, since the values do not depend on them."""


def write(path: str | PathLike[str], record: Record) -> None:
    """Save a record as an .npz file, atomically. One that could not be read again is refused."""
    try:
        check_model(record.core, record.factors, record.modes)
        _check_history(record.history)
    except ValueError as error:
        raise ValueError(
            f"this result cannot be saved: {error}. TuckerResult.from_factors makes a valid one"
        ) from None
    arrays: dict[str, Any] = {
        MARK: np.int64(3 if record.limits else 2 if record.non_negative else 1),
        "core": record.core,
        **{f"factor_{i}": factor for i, factor in enumerate(record.factors)},
        "modes": np.array(record.modes, np.int64),
        "relative_error": np.float64(record.relative_error),
        "converged": np.bool_(record.converged),
        "passes": np.int64(record.passes),
        **{f"history_{name}": np.array(record.history[name], np.float64) for name in SERIES},
    }
    if record.non_negative:
        arrays["non_negative"] = np.True_
    if record.limits:
        arrays["limits"] = np.array(record.limits, np.float64)
    if record.dims and all(isinstance(dim, str) for dim in record.dims):
        arrays["dims"] = np.array(record.dims)
    with replacing(path) as file:
        np.savez(file, **arrays)


def is_saved(path: str | PathLike[str]) -> bool:
    """Whether the file says that it is a saved result, of one tensor or of a batch."""
    return archives.kind_of(path) in (archives.RESULT, archives.BATCH)


def read(path: str | PathLike[str]) -> Record:
    """The record in a saved file."""
    with archives.opened(path, MARK, VERSION) as (archive, version):
        record = (_read_version_1, _read_version_2, _read_version_3)[version - 1](archive)
    return record._replace(file_bytes=os.stat(path).st_size)


def check_model(core: Any, factors: Sequence[Any], modes: Sequence[int]) -> None:
    if not modes or len(set(modes)) < len(modes) or not set(modes) <= set(range(core.ndim)):
        raise ValueError(f"modes {list(modes)} do not fit a core of shape {core.shape}")
    if len(factors) != len(modes):
        raise ValueError(f"there are {len(factors)} factors for the modes {list(modes)}")
    for mode, factor in zip(modes, factors, strict=True):
        fits = factor.ndim == 2 and len(factor) >= factor.shape[1] == core.shape[mode]
        if not fits or factor.dtype != core.dtype:
            raise ValueError(f"the factor for mode {mode} does not fit the core")
    if core.dtype.char not in "fdFD" or not all(np.isfinite(a).all() for a in [core, *factors]):
        raise ValueError("the core or a factor is not finite in single or double precision")


def _check_history(history: Mapping[str, Sequence[float]]) -> None:
    if len({len(series) for series in history.values()}) > 1:
        raise ValueError("the series of the history differ in length")


def _read_version_1(archive: ZipFile) -> Record:
    core, modes = field(archive, "core", "fc"), field(archive, "modes", "i", 1).tolist()
    factors = [field(archive, f"factor_{i}", "fc", 2) for i in range(len(modes))]
    check_model(core, factors, modes)
    history = {name: field(archive, f"history_{name}", "f", 1).tolist() for name in SERIES}
    _check_history(history)
    error, converged, passes = (
        field(archive, name, kind, 0).item()
        for name, kind in [("relative_error", "f"), ("converged", "b"), ("passes", "i")]
    )
    dims = field(archive, "dims", "U", 1).tolist() if "dims.npy" in archive.namelist() else []
    if len(set(dims)) not in (0, core.ndim):
        raise ValueError(f"its dims {dims} do not name the {core.ndim} modes")
    return Record(core, factors, tuple(modes), error, converged, passes, history, dims=tuple(dims))


def _read_version_2(archive: ZipFile) -> Record:
    record, claimed = _read_version_1(archive), field(archive, "non_negative", "b", 0).item()
    if claimed and any(
        a.dtype.kind == "c" or (a < 0).any() for a in [record.core, *record.factors]
    ):
        raise ValueError("it says that it is non-negative, and is not")
    return record._replace(non_negative=claimed)


def _read_version_3(archive: ZipFile) -> Record:
    record, limits = _read_version_1(archive), field(archive, "limits", "f", 1).tolist()
    if len(limits) != 2 or not limits[0] <= limits[1] or record.core.dtype.kind == "c":
        raise ValueError(f"its limits {limits} are not the range of real values")
    return record._replace(limits=(limits[0], limits[1]))
