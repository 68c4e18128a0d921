"""NetCDF and NIfTI, whose stored numbers need a scale and an offset. Fill values become NaN."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.arrays import working_dtype
from ..._base.extras import require
from ..._tensors.blocks import Region
from .. import npy
from ..entry import MAX_INFLATION, Entry, refused

_MARKS_MISSING = {"_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"}


def netcdf(path: Path, stack: ExitStack) -> list[Entry]:
    root = stack.enter_context(require("netCDF4", "netcdf").Dataset(path))
    if root.data_model.startswith("NETCDF3"):
        _check_classic(path, root)
    return [_netcdf_entry(path, name, variable) for name, variable in _variables(root, "")]


def _check_classic(path: Path, root: Any) -> None:
    """The NetCDF library reads zeros beyond the end of a truncated classic file."""
    from scipy.io import netcdf_file

    room = path.stat().st_size
    for variable in root.variables.values():
        npy.check_holds(room, variable.shape, variable.dtype)
        room -= int(variable.size) * variable.dtype.itemsize
    if root.data_model != "NETCDF3_64BIT_DATA":  # SciPy maps the others, and so finds the exact end
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            try:
                netcdf_file(file, mmap=True).close()
            except ValueError as error:
                raise ValueError("it is truncated: the header claims more data") from error


def _variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, child in group.groups.items():
        yield from _variables(child, f"{prefix}{name}/")


def _netcdf_entry(path: Path, name: str, variable: Any) -> Entry:
    stored = np.dtype(variable.dtype)
    if stored.kind not in "iuf" or not variable.size:
        return refused(path, name, variable.shape, stored, "it holds no numbers")
    if stored.itemsize == 1 and _MARKS_MISSING.isdisjoint(variable.ncattrs()):
        variable.set_auto_mask(False)  # bytes have no default fill value
    scales = [
        getattr(variable, key)
        for key in ("scale_factor", "add_offset")
        if key in variable.ncattrs()
    ]
    dtype = working_dtype(np.result_type(stored, *scales))

    def read(region: Region) -> Any:
        return np.ma.filled(np.ma.asarray(variable[region]).astype(dtype), np.nan)

    chunks = variable.chunking()
    return Entry(
        path, name, variable.shape, dtype, read, tuple(chunks) if isinstance(chunks, list) else None
    )


def nifti(path: Path, _: ExitStack) -> list[Entry]:
    proxy = require("nibabel", "nifti").load(path, mmap=False, keep_file_open=True).dataobj
    data = Path(proxy.file_like)
    room = data.stat().st_size * (MAX_INFLATION if data.suffix.lower() == ".gz" else 1)
    npy.check_holds(room - proxy.offset, proxy.shape, proxy.dtype)
    dtype = proxy[(slice(0, 1),) * proxy.ndim].dtype
    return [
        Entry(path, path.name.partition(".")[0], proxy.shape, dtype, proxy.__getitem__, order="F")
    ]
