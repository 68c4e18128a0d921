"""A sparse tensor that is stored as several named arrays, as in an .npz file.

Its table of coordinates is itself a matrix, and must never be mistaken for the tensor.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .._base.coordinates import SparseTensor, as_sparse, require_zero_fill
from .entry import Entry, InputFileError, refused, sparse_entry

Arrays = Mapping[str, Entry]
_COORDINATE_NAMES = {"coords", "coordinates", "indices", "subs", "idx"}
_LAYOUT = "A sparse tensor is stored as coords (order × count, from 0), values and shape"


def with_sparse_tensor(path: Path, entries: list[Entry]) -> list[Entry]:
    """The arrays of a file, after the sparse tensor that they make up, if there is one.

    Arrays that nearly make one give an entry that is refused, with the cause.
    """
    arrays = {entry.name: entry for entry in entries if not entry.sparse}
    table = _coordinate_table(arrays)
    is_compressed = {"data", "shape"} <= arrays.keys() and (
        "indptr" in arrays or ("format" in arrays and {"offsets", "row"} & arrays.keys())
    )
    if not (table or is_compressed):
        return entries
    part = table or arrays["data"]
    others = [replace(entry, auxiliary=True) if entry is part else entry for entry in entries]
    has_dense_tensor = any(len(entry.shape) > 2 and not entry.auxiliary for entry in others)
    name = "sparse_tensor" if path.stem in arrays else path.stem
    try:
        found = sparse_entry(path, name, _listed(table, arrays) if table else _compressed(arrays))
    except InputFileError:
        raise
    except (ValueError, TypeError) as error:
        if has_dense_tensor:
            return entries
        shape = (*part.shape, 1, 1)[:2]
        found = refused(path, name, shape, part.dtype, f"the file seems to be sparse, but {error}")
        found = replace(found, is_named=False)
    if found.sparse and not has_dense_tensor:
        others = [replace(entry, auxiliary=not entry.sparse) for entry in others]
    return [replace(found, auxiliary=has_dense_tensor), *others]


def _coordinate_table(arrays: Arrays) -> Entry | None:
    """A matrix that is named as coordinates are, beside a vector with a value for each."""
    lengths = {prod(e.shape) for e in arrays.values() if prod(e.shape) == max(e.shape, default=-1)}
    for name, entry in arrays.items():
        is_named = name.replace(".", "/").rpartition("/")[2] in _COORDINATE_NAMES
        if is_named and len(entry.shape) == 2 and lengths & set(entry.shape):
            return entry
    return None


def _listed(table: Entry, arrays: Arrays) -> SparseTensor:
    """Our own layout, and the coordinate format of SciPy and of pydata's sparse."""
    values_name = "data" if "data" in arrays and "values" not in arrays else "values"
    if lacking := [name for name in ("coords", values_name, "shape") if name not in arrays]:
        raise ValueError(
            f"it has no array named {' or '.join(map(repr, lacking))}, only "
            f"{', '.join(arrays)}. {_LAYOUT}"
        )
    coords, values, shape = (np.asarray(arrays[name]) for name in ("coords", values_name, "shape"))
    if shape.ndim != 1 or shape.dtype.kind not in "iu":
        raise ValueError(f"shape must be a vector of integers; got {shape.tolist()}")
    if table.shape != (len(shape), values.size) == table.shape[::-1]:
        raise ValueError(f"coords is transposed: its shape is {table.shape}. {_LAYOUT}")
    fits = len(coords) == len(shape) and coords.size
    if fits and coords.min() >= 1 and (coords.max(1) - shape).max() == 0:
        raise ValueError(f"its indices seem to count from 1; subtract 1. {_LAYOUT}")
    _check_fill_value(arrays)
    return SparseTensor(coords, values, shape.tolist())


def _compressed(arrays: Arrays) -> SparseTensor:
    """SciPy's formats for matrices, and the GCXS format of pydata's sparse."""
    from scipy import sparse

    def read(*names: str) -> tuple[Any, ...]:
        if lacking := [name for name in names if name not in arrays]:
            raise ValueError(f"it has no array named {lacking[0]!r}, which save_npz writes")
        return tuple(np.asarray(arrays[name]) for name in names)

    def entries(matrix: Any) -> SparseTensor:
        if hasattr(matrix, "check_format"):  # SciPy's compiled code trusts the indices
            matrix.check_format()
        tensor = as_sparse(matrix)
        assert tensor
        return tensor

    _check_fill_value(arrays)
    shape = tuple(read("shape")[0].ravel().tolist())
    if "compressed_axes" in arrays:  # CSR of the unfolding whose rows run over those axes
        rows = read("compressed_axes")[0].ravel().tolist()
        axes = rows + [axis for axis in range(len(shape)) if axis not in rows]
        sizes = np.take(shape, axes).tolist()
        sides = prod(sizes[: len(rows)]), prod(sizes[len(rows) :])
        unfolding = entries(sparse.csr_array(read("data", "indices", "indptr"), sides))
        coords = np.vstack([
            *np.unravel_index(unfolding.coords[0], sizes[: len(rows)]),
            *np.unravel_index(unfolding.coords[1], sizes[len(rows) :]),
        ])  # fmt: skip
        return SparseTensor(coords[np.argsort(axes)], unfolding.values, shape)
    kind = str(read("format")[0].astype(str))
    if kind == "coo":
        return SparseTensor(read("row", "col"), read("data")[0], shape)
    if kind == "dia":
        return entries(sparse.dia_array(read("data", "offsets"), shape))
    if kind in ("csr", "csc", "bsr"):
        return entries(getattr(sparse, f"{kind}_array")(read("data", "indices", "indptr"), shape))
    raise ValueError(f"its format {kind!r} is unknown")


def _check_fill_value(arrays: Arrays) -> None:
    if "fill_value" in arrays:
        require_zero_fill(np.asarray(arrays["fill_value"])[()])
