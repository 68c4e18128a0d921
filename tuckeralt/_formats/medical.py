"""NIfTI, Analyze and MINC, which nibabel scales, and BART's complex arrays."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from .._base.extras import require
from .._saving import npy
from .._tensors.sources import sliceable
from . import binary
from .entry import MAX_INFLATION, Entry


def nifti(path: Path, _: ExitStack) -> list[Entry]:
    proxy = require("nibabel", "nifti").load(path, mmap=False, keep_file_open=True).dataobj
    data = Path(proxy.file_like)
    available = data.stat().st_size * (MAX_INFLATION if data.suffix.lower() == ".gz" else 1)
    npy.check_holds(available - proxy.offset, proxy.shape, proxy.dtype)
    dtype, name = proxy[(slice(0, 1),) * proxy.ndim].dtype, path.name.partition(".")[0]
    return [Entry(path, name, proxy.shape, dtype, sliceable(proxy).__getitem__, order="F")]


def minc(path: Path, _: ExitStack) -> list[Entry]:
    nibabel = require("nibabel", "nifti")
    with path.open("rb") as file:
        kind = nibabel.Minc1Image
        if file.read(4) == b"\x89HDF":
            require("h5py", "hdf5")
            kind = nibabel.Minc2Image
    proxy = kind.from_file_map({"image": nibabel.FileHolder(str(path))}).dataobj
    dtype = proxy[(slice(0, 1),) * proxy.ndim].dtype
    return [Entry(path, "image", tuple(map(int, proxy.shape)), dtype, proxy.__getitem__)]


def bart(path: Path, _: ExitStack) -> list[Entry]:
    """From either file of the pair. BART pads the shape with ones, which are dropped."""
    lines = path.with_suffix(".hdr").read_text("utf-8-sig").splitlines()
    sizes = next(line for line in lines if line.strip() and not line.startswith("#"))
    shape = [int(size) for size in sizes.split()]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    return [binary.raw(path.with_suffix(".cfl"), shape, np.dtype("<c8"), "F")]
