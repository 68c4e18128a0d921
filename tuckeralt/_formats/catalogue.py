"""Recognising a file, listing its arrays, and choosing the tensor among them."""

from __future__ import annotations

import errno
import gzip
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal
from zipfile import ZipFile

import numpy as np
from numpy.typing import DTypeLike

from .._base.arrays import working_dtype
from .._base.extras import require
from .._base.tracing import not_compiled
from .._base.warn import warn
from .._calls import checks
from .._packing import reading
from . import binary, chunked, coordinate_text, envi, exchange, matlab, medical, netcdf, text, tiff
from .entry import Entry, InputFileError, naming
from .file_lists import Files, files_of
from .sparse_arrays import with_sparse_tensor
from .stacking import stacked

Reader = Callable[[Path, ExitStack], list[Entry]]
FORMATS = (
    "NumPy, MATLAB, HDF5, Zarr, NetCDF, NIfTI, MINC, BART, TIFF, ENVI, FROSTT, CSV, "
    "Matrix Market or pyttb text"
)
HEAD_BYTES = 2**16
BANNER_CHARACTERS = 256
_CSV_ENDINGS = tuple(f".{kind}{gz}" for kind in ("csv", "tsv", "txt") for gz in ("", ".gz"))
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_BY_MARK: dict[bytes, Reader] = {
    b"\x93NUMPY": binary.single,
    b"MATLAB 7.3": matlab.version_7_3,
    b"MATLAB 5": matlab.version_5,
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05"], netcdf.netcdf),
    **dict.fromkeys([b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"], tiff.tiff),
    b"# Dimensions": medical.bart,
}
_BY_ENDING: dict[tuple[str, ...], Reader] = {
    (".nii", ".nii.gz", ".hdr", ".img"): medical.nifti,
    (".nc", ".nc4"): netcdf.netcdf,
    (".h5", ".hdf5"): chunked.hdf5,
    (".mnc", ".mnc.gz"): medical.minc,
    (".tns", ".tns.gz"): coordinate_text.tns,
    _CSV_ENDINGS: coordinate_text.csv,
    (".cfl",): medical.bart,
    (".mat",): matlab.version_5,
}


@dataclass(frozen=True)
class Raw:
    """The layout of a file that has no header."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]

    @classmethod
    def of(cls, shape: Sequence[int] | None, dtype: DTypeLike | None, order: str) -> Raw | None:
        if shape is None and dtype is None:
            return None
        if shape is None or dtype is None:
            raise ValueError(
                "raw binary needs both a shape and a dtype, and other files take neither. To set "
                "the working precision, use --precision, or the dtype of tucker()"
            )
        working_dtype(dtype, "the file")
        orders: dict[str, Literal["C", "F"]] = {"C": "C", "F": "F"}
        sizes = tuple(checks.integer(size, "each size of the shape", 1) for size in shape)
        return cls(sizes, np.dtype(dtype), checks.choice(order, "order", orders))


@not_compiled
def read_tensor(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    var: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    order: Literal["C", "F"] = "C",
    lazy: bool = False,
    labels: bool = False,
) -> Any:
    """Read the tensor in a file, or stack those of many files.

    The formats are NumPy's, MATLAB's, HDF5, Zarr, NetCDF, NIfTI, MINC, BART, TIFF, ENVI and raw
    binary, and for sparse tensors FROSTT's .tns, CSV, Matrix Market, pyttb's text and the .npz
    files of SciPy and pydata's sparse. A CSV table with a header and labels is read as an array,
    with its labels sorted. What a file marks as missing is NaN. Nothing is ever unpickled.

    Parameters
    ----------
    path : path-like, or a list of them
        The file, or the folder of a Zarr store. With a list, or a pattern such as "u_*.npy", the
        arrays of those files are stacked along a new mode 0. They must have one shape and dtype.
        A pattern's files are sorted with the numbers in their names as numbers.
    var : str, optional
        The name of the array, if the file holds several that could be the tensor.
    shape : sequence of int, optional
        The shape of a raw binary file.
    dtype : dtype, optional
        The dtype of a raw binary file, such as ">f4" for big-endian single precision.
    order : {"C", "F"}
        Whether the last or the first index varies fastest in a raw binary file.
    lazy : bool
        Whether to leave the data in the file, so that a decomposition reads it in slabs.
    labels : bool
        Whether a text file is a long table, even if all its labels are whole numbers, such as
        years, or it has no header. Such numbers are otherwise the indices of a sparse tensor.

    Returns
    -------
    numpy.ndarray, SparseTensor or array-like
        A `SparseTensor` if the file lists its entries. Otherwise an array or, with `lazy`, an
        object that has `shape` and `dtype` and is read when it is sliced.

    Raises
    ------
    ValueError
        If the file is damaged, or does not hold one tensor. The message names the cause.
    ImportError
        If the format needs an extra that is not installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "counts.csv")
    ...     _ = path.write_text("i,j,k,count\\n1,1,1,5\\n2,3,4,7\\n")
    ...     read_tensor(path)
    SparseTensor(shape=(2, 3, 4), nnz=2, dtype=float64)
    """
    with ExitStack() as stack:
        source = files_of(path)
        entry = choose(source, _entries(source, Raw.of(shape, dtype, order), labels, stack), var)
        if (
            var is None
            and isinstance(source, Path)
            and source.is_file()
            and reading.is_result(source)
        ):
            warn(f"{path} is a saved result, and this is one of its arrays. Use load() instead.")
        if entry.sparse:
            return entry.sparse
        if not lazy:
            return np.asarray(entry)
        if not entry.in_slabs:
            raise InputFileError(
                f"{path} cannot be read in slabs: convert it to .npy, HDF5 or Zarr"
            )
        stack.pop_all()  # the file closes when the array is dropped
        return entry.for_streaming()


@contextmanager
def opened(
    path: Path | Files, raw: Raw | None = None, labels: bool = False
) -> Iterator[list[Entry]]:
    """The arrays of a file, or their stacks over many files."""
    with ExitStack() as stack:
        yield _entries(path, raw, labels, stack)


def choose(path: Path | Files, entries: list[Entry], var: str | None) -> Entry:
    """The array named `var`, or else the only one that looks like a tensor."""
    if var is None:
        best = max(map(_plausibility, entries), default=0)
        found = [e for e in entries if _plausibility(e) == best and (best or len(entries) == 1)]
    else:
        found = [e for e in entries if e.name == var.strip().lstrip("/")]
    if len(found) != 1:
        trouble = (
            "several tensors" if found else "no tensor" if var is None else f"no array {var!r}"
        )
        advice = ". Name one with --var (var= in Python)" if found else ""
        listing = "".join(f"\n  {describe(entry)}" for entry in found or entries)
        raise InputFileError(f"{path} holds {trouble}{advice}{':' if listing else ''}{listing}")
    (entry,) = found
    if entry.refusal or not _plausibility(entry):
        why = entry.refusal or "a tensor holds numbers, and has at least 2 modes, none empty"
        raise InputFileError(f"cannot use {describe(entry, False)} in {path}: {why}")
    return entry


def describe(entry: Entry, with_refusal: bool = True) -> str:
    kind = "text" if entry.dtype.kind in "SUT" else entry.dtype.name
    kind += f", {entry.sparse.nnz} nonzeros" if entry.sparse else ""
    line = f"{entry.name} ({'x'.join(map(str, entry.shape)) or 'scalar'}, {kind})"
    line = line if entry.is_named else "the arrays"
    return f"{line}: {entry.refusal}" if entry.refusal and with_refusal else line


def _plausibility(entry: Entry) -> int:
    """Three real modes beat a matrix, which beats a row or a helper. Anything else is 0."""
    if entry.dtype.kind not in "biufc" or len(entry.shape) < 2 or 0 in entry.shape:
        return 0
    if entry.auxiliary:
        return 1
    return 2 + min(3, sum(size > 1 for size in entry.shape))


def _entries(path: Path | Files, raw: Raw | None, labels: bool, stack: ExitStack) -> list[Entry]:
    if isinstance(path, Files):
        return stacked(path, partial(opened, raw=raw, labels=labels), _plausibility)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    with naming(path):
        if not (path.is_dir() or path.is_file()):
            raise ValueError("it is not a regular file")
        reader = chunked.zarr if path.is_dir() else _by_content(path)
        if labels and (raw or reader or _by_banner(path)):
            raise ValueError("labels=True (--labels) is for a table in a text file, such as CSV")
        if labels:
            return coordinate_text.long_table(path, stack)
        if raw and reader is tiff.tiff:  # raw numbers may begin as a TIFF file does
            reader = None
        if raw and reader:
            raise ValueError("it describes itself, so a shape and a dtype do not apply")
        if raw:
            return [binary.raw(path, raw.shape, raw.dtype, raw.order)]
        return with_sparse_tensor(path, (reader or _by_banner(path) or _by_name(path))(path, stack))


def _by_content(path: Path) -> Reader | None:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"PK\x03\x04"):
        with ZipFile(path) as archive:
            is_zarr = {"zarr.json", ".zarray", ".zgroup"} & set(archive.namelist())
        return chunked.zarr if is_zarr else binary.zipped
    if head.startswith(_HDF5_MARK):
        if path.suffix.lower() in (".nc", ".nc4"):
            return netcdf.netcdf
        with require("h5py", "hdf5").File(path, "r") as file:
            if "minc-2.0" in file:
                return medical.minc
            return netcdf.netcdf if "_NCProperties" in file.attrs else chunked.hdf5
    if head.startswith(b"CDF") and (b"MINC standard variable" in head or b"image-max" in head):
        return medical.minc
    return next((reader for mark, reader in _BY_MARK.items() if head.startswith(mark)), None)


def _by_banner(path: Path) -> Reader | None:
    try:
        with text.decoded(path) as file:
            head = file.read(BANNER_CHARACTERS)
    except (gzip.BadGzipFile, EOFError, zlib.error):  # binary data may begin as gzip does
        return None
    if exchange.MARKET_BANNER.match(head):
        return exchange.matrix_market
    return exchange.tensor_toolbox if exchange.TOOLBOX_BANNER.match(head) else None


def _by_name(path: Path) -> Reader:
    stands_alone = path.name.lower().endswith((".nii", ".nii.gz", ".tns", ".tns.gz", *_CSV_ENDINGS))
    if not stands_alone and envi.header_of(path):
        return envi.envi
    for endings, reader in _BY_ENDING.items():
        if path.name.lower().endswith(endings):
            return reader
    raise ValueError(
        f"its content is not {FORMATS} (and pickles are never "
        "loaded). For raw binary, give --shape and --dtype (shape= and dtype= in Python)"
    )
