"""Writing a dense array that comes slab by slab, in the format that a file's name asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .._base.extras import require
from .._saving import npy
from .._tensors.blocks import Region

Shape = tuple[int, ...]
Slabs = Iterable[tuple[Region, NDArray[Any]]]
"""The parts of an array in C order, each with its place."""
Writer = Callable[[BinaryIO, Shape, np.dtype[Any], Slabs], None]

NAME = "tensor"
MATLAB_BYTES = 2**31 - 2**10
_UNWRITTEN = """
    .npz .zarr .zip .nc .nc4 .cdf .nii .hdr .img .mnc .mgz .cfl .tif .tiff .bsq .bil .bip .raw .bin
    .tns .pt .pth .pkl .csv .txt .json .png .jpg .gz .bz2
""".split()  # noqa: SIM905


def writer_for(path: Path) -> Writer:
    """A name that claims no format gets NumPy's."""
    suffix = path.suffix.lower()
    if suffix in _UNWRITTEN:
        raise ValueError(f"the {suffix} format is not written; end the name in .npy, .h5 or .mat")
    if suffix in (".h5", ".hdf5", ".hdf"):
        require("h5py", "hdf5")
        return _hdf5
    return _matlab if suffix == ".mat" else _numpy


def _numpy(file: BinaryIO, shape: Shape, dtype: np.dtype[Any], slabs: Slabs) -> None:
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    for _, slab in slabs:
        file.write(slab.data)


def _hdf5(file: BinaryIO, shape: Shape, dtype: np.dtype[Any], slabs: Slabs) -> None:
    with require("h5py", "hdf5").File(file, "w") as root:
        dataset = root.create_dataset(NAME, shape, dtype)
        for region, slab in slabs:
            dataset[region] = slab


def _matlab(file: BinaryIO, shape: Shape, dtype: np.dtype[Any], slabs: Slabs) -> None:
    from scipy.io import savemat

    if prod(shape) * dtype.itemsize > MATLAB_BYTES:
        raise OSError("a .mat file holds at most 2 GB; write .h5, which MATLAB's h5read opens")
    npy.check_fits_in_memory((2, *shape), dtype)
    whole = np.empty(shape, dtype, order="F")
    for region, slab in slabs:
        whole[region] = slab
    savemat(file, {NAME: whole})
