"""NetCDF. The scale and the offset are applied, and missing entries become NaN."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tuckeralt_backends._notices import ignoring

from .._base.arrays import working_dtype
from .._base.extras import require
from .._saving import npy
from .._tensors.blocks import Region
from .._tensors.sources import NETCDF_LOCK, Locked
from . import conventions
from .entry import Entry, refused
from .missing import RANGE_KEYS

_MARKS_MISSING = {"_FillValue", "missing_value", *RANGE_KEYS}


class _File:
    """A dataset that closes under the lock, even when it is the garbage collector that does it."""

    def __init__(self, path: Path) -> None:
        self.root = require("netCDF4", "netcdf").Dataset(path)
        self.close = weakref.finalize(self, _close, self.root)


def _close(root: Any) -> None:
    with NETCDF_LOCK:
        root.close()


def netcdf(path: Path, stack: ExitStack) -> list[Entry]:
    with NETCDF_LOCK:
        file = _File(path)
        stack.callback(file.close)
        if file.root.data_model.startswith("NETCDF3"):
            _check_classic(path, file.root)
        variables = dict(_variables(file.root, ""))
        entries = (_entry(path, name, variable, file) for name, variable in variables.items())
        return conventions.with_roles(entries, (v.__dict__ for v in variables.values()))


def _check_classic(path: Path, root: Any) -> None:
    """The NetCDF library reads zeros beyond the end of a truncated classic file."""
    from scipy.io import netcdf_file

    available = path.stat().st_size
    for variable in root.variables.values():
        npy.check_holds(available, variable.shape, variable.dtype)
        available -= int(variable.size) * variable.dtype.itemsize
    if root.data_model != "NETCDF3_64BIT_DATA":  # SciPy maps the others, and so finds the exact end
        with path.open("rb") as file, ignoring("Cannot close a netcdf_file"):
            try:
                netcdf_file(file, mmap=True).close()
            except ValueError as error:
                raise ValueError("it is truncated: the header claims more data") from error


def _variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, child in group.groups.items():
        yield from _variables(child, f"{prefix}{name}/")


def _entry(path: Path, name: str, variable: Any, file: _File) -> Entry:
    stored = np.dtype(variable.dtype)
    if stored.kind not in "iuf" or not variable.size:
        return refused(path, name, variable.shape, stored, "it holds no numbers")
    attributes = dict(variable.__dict__)
    # Bytes have no default fill value, unless they are known to have missing values.
    if stored.itemsize > 1 or not _MARKS_MISSING.isdisjoint(attributes):
        defaults = require("netCDF4", "netcdf").default_fillvals
        attributes.setdefault("_FillValue", defaults[stored.str[1:]])
    scales = [attributes[key] for key in ("scale_factor", "add_offset") if key in attributes]
    variable.set_auto_maskandscale(False)
    source = Locked(variable)

    def read(region: Region, _kept_open: _File = file) -> Any:
        return source[region]

    entry = Entry(path, name, source.shape, stored, read, source.chunks)
    return conventions.unpacked(entry, attributes, working_dtype(np.result_type(stored, *scales)))
