"""MATLAB files. Arrays come out in MATLAB's axis order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tuckeralt_backends._notices import ignoring

from .._base.coordinates import SparseTensor, as_sparse
from .._saving import npy
from . import chunked
from .entry import MAX_INFLATION, Entry, refused, sparse_entry

_OBJECT = "it is a MATLAB object or function, and not an array"


def version_5(path: Path, _: ExitStack) -> list[Entry]:
    from scipy.io import matlab

    with path.open("rb") as file, ignoring("Unreadable variable"):
        is_version_4 = matlab.matfile_version(file)[0] == 0
        # One by one, since SciPy cannot list a file that holds a string or a table.
        parts: list[Any] = [file] if is_version_4 else [p for _, p in matlab.varmats_from_mat(file)]
        entries: list[Entry] = []
        while parts:
            _check_sizes(path, part := parts.pop(0))
            for name, value in matlab.loadmat(part).items():
                if isinstance(value, str) and value.startswith("Read error"):
                    raise ValueError(f"its variable {name!r} is damaged ({value})")
                if isinstance(value, matlab.MatlabOpaque) and name == "None":
                    name = value.flat[0][0].decode("latin1")
                if not name.startswith("__"):
                    entries.extend(_arrays_in(path, name, value))
    return entries


def _check_sizes(path: Path, part: Any) -> None:
    from scipy.io import whosmat

    with suppress(TypeError):  # an object has no shape
        for _name, shape, kind in whosmat(part):
            if kind != "sparse":
                npy.check_holds(path.stat().st_size * MAX_INFLATION, shape, np.dtype(np.uint8))
                npy.check_fits_in_memory(shape, np.dtype(np.float64))


def _arrays_in(path: Path, name: str, value: Any) -> Iterator[Entry]:
    kind = getattr(value, "classname", None)
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction") or not hasattr(value, "shape"):
        yield refused(path, name, (), object, _OBJECT)
    elif not isinstance(value, np.ndarray):
        yield _sparse(path, name, value.shape, lambda: _matrix(value))
    elif kind == "sptensor":
        subs, vals, size = (value.flat[0][field] for field in ("subs", "vals", "size"))
        yield _sptensor(path, name, subs.T, vals, size)
    elif kind == "tensor":  # Tensor Toolbox. MATLAB drops trailing modes of size 1 from `data`.
        fields = value.flat[0]
        yield from _arrays_in(
            path, name, fields["data"].reshape(fields["size"].ravel().astype(int), order="F")
        )
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays_in(path, f"{name}.{field}", value.flat[0][field])
    else:
        yield Entry(path, name, value.shape, value.dtype, value.__getitem__, in_slabs=False)


def _sparse(path: Path, name: str, shape: tuple[int, ...], make: Callable[[], Any]) -> Entry:
    """A variable that is no valid sparse tensor is refused alone, and not with its whole file."""
    try:
        return sparse_entry(path, name, make())
    except (ValueError, TypeError) as error:
        return refused(path, name, shape, np.float64, str(error))


def _matrix(matrix: Any) -> SparseTensor | None:
    if hasattr(matrix, "check_format"):  # SciPy's compiled code trusts the indices
        matrix.check_format()
    return as_sparse(matrix)


def _sptensor(path: Path, name: str, subs: Any, vals: Any, size: Any) -> Entry:
    """The Tensor Toolbox's sparse tensor, from indices that count from 1 and lie in columns."""
    shape = tuple(size.ravel().astype(np.int64).tolist())
    coords = subs.reshape(len(shape), vals.size).astype(np.int64) - 1
    return _sparse(path, name, shape, lambda: SparseTensor(coords, vals.ravel(), shape))


def version_7_3(path: Path, stack: ExitStack) -> list[Entry]:
    """HDF5 underneath, with the axes reversed."""
    entries, closed = [], ["#"]  # the beginnings of names that are MATLAB's own business
    for name, dataset in chunked.hdf5_nodes(path, stack):
        if isinstance(dataset, Entry) or name.startswith(tuple(closed)):
            continue
        if whole := _sparse_or_object(path, name.replace("/", "."), dataset):
            entries.append(whole)
            closed.append(f"{name}/")
        if whole or getattr(dataset, "shape", None) is None or "MATLAB_empty" in dataset.attrs:
            continue
        entry = chunked.hdf5_entry(path, name, dataset)
        if dataset.parent.attrs.get("MATLAB_class") == b"tensor":
            name = name.removesuffix("/data")
        if dataset.attrs.get("MATLAB_class") == b"char":
            entry = replace(entry, dtype=np.dtype("U1"))
        entries.append(_reversed(replace(entry, name=name.replace("/", "."))))
    return entries


def _sparse_or_object(path: Path, name: str, node: Any) -> Entry | None:
    kind = node.attrs.get("MATLAB_class")
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        starts, rows = (_whole(path, node, key).astype(np.int64) for key in ("jc", "ir"))
        parts = _whole(path, node, "data"), rows, starts
        return _sparse(path, name, shape, lambda: _matrix(csc_array(parts, shape)))
    if kind == b"sptensor":
        return _sptensor(path, name, *(_whole(path, node, key) for key in ("subs", "vals", "size")))
    if kind != b"tensor" and (
        kind == b"function_handle" or node.attrs.get("MATLAB_object_decode") == 3
    ):
        return refused(path, name, (), object, _OBJECT)
    return None


def _whole(path: Path, group: Any, key: str) -> Any:
    """A part of a sparse variable. One with no entries lacks its parts, or marks them as empty."""
    if key not in group or "MATLAB_empty" in group[key].attrs:
        return np.zeros(0)
    return np.asarray(chunked.hdf5_entry(path, key, group[key]))


def _reversed(entry: Entry) -> Entry:
    return replace(
        entry,
        shape=entry.shape[::-1],
        chunks=entry.chunks and entry.chunks[::-1],
        order="F",
        read=lambda region: entry.read(region[::-1]).T,
    )
