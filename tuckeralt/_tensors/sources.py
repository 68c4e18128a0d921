"""Other libraries' arrays in files, made safe and cheap to slice."""

from __future__ import annotations

import shutil
import tempfile
import threading
import weakref
from typing import Any

import numpy as np

from tuckeralt_backends._cpu.threads import safe_to_fork

from .._base.cached import cached_property
from .blocks import Region, extent

NETCDF_LOCK = threading.RLock()
"""The NetCDF library crashes if two threads are inside it, even for different files."""
safe_to_fork(NETCDF_LOCK)
COMPRESSED = ".gz", ".bz2", ".zst", ".mgz"


def sliceable(source: Any) -> Any:
    """`source`, or a stand-in where slicing it directly would go wrong."""
    library = type(source).__module__.partition(".")[0]
    if library == "netCDF4":
        return Locked(source)
    if library == "nibabel" and str(getattr(source, "file_like", "")).lower().endswith(COMPRESSED):
        return Inflated(source)
    return source


class Locked:
    """A netCDF4 variable."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        with NETCDF_LOCK:
            self.shape, self.dtype, chunks = variable.shape, variable.dtype, variable.chunking()
        self.chunks = tuple(chunks) if isinstance(chunks, list) else None

    def __getitem__(self, region: Region) -> Any:
        with NETCDF_LOCK, np.errstate(invalid="ignore"):  # a fill value may not fit the stored type
            return self._variable[region]


class Inflated:
    """A compressed nibabel image. Each seek back would decompress it from its beginning, so for
    reading in parts it is decompressed once, into a temporary file.
    """

    def __init__(self, proxy: Any) -> None:
        self._proxy = proxy
        self.shape, self.dtype, self.order = proxy.shape, proxy.dtype, proxy.order

    def __getitem__(self, region: Region) -> Any:
        whole = extent(region) == self.shape and "_plain" not in vars(self)
        return (self._proxy if whole else self._plain)[region]

    @cached_property
    def _plain(self) -> Any:
        from nibabel.arrayproxy import ArrayProxy
        from nibabel.openers import ImageOpener

        proxy, file = self._proxy, tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        with ImageOpener(proxy.file_like) as packed:
            shutil.copyfileobj(packed, file)
        layout = proxy.shape, proxy.dtype, proxy.offset, proxy.slope, proxy.inter
        return ArrayProxy(file, layout, mmap=False, order=proxy.order)


class Unloaded:
    """An xarray array whose values are still in their file."""

    def __init__(self, array: Any) -> None:
        self._variable = getattr(array, "variable", array)
        self.shape, self.dtype = array.shape, array.dtype
        preferred = array.encoding.get("preferred_chunks", {})
        self.chunks = tuple(min(preferred.get(dim, 1), size) for dim, size in array.sizes.items())

    @staticmethod
    def describes(array: Any) -> bool:
        return not getattr(array, "_in_memory", True) and array.chunks is None

    def __getitem__(self, region: Region) -> Any:
        return self._variable[region].values
