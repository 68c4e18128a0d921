"""Text formats that declare what they hold: Matrix Market, and `export_data` of pyttb."""

from __future__ import annotations

import re
from contextlib import ExitStack
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np

from .._base.coordinates import SparseTensor
from . import coordinate_text
from .coordinate_text import Size, name_of, whole_numbers
from .entry import Entry, sparse_entry
from .text import Table, decoded

MARKET_BANNER = re.compile(r"\s*%+MatrixMarket\b", re.IGNORECASE)
TOOLBOX_BANNER = re.compile(r"\s*(sptensor|tensor|matrix|ktensor)[ \t]*\n\s*\d+[ \t]*\n")
_VALUE_FIELDS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "complex": 2}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def matrix_market(path: Path, stack: ExitStack) -> list[Entry]:
    """A matrix or, as TACO extends the format, a tensor of any order, which SciPy cannot read."""
    with decoded(path) as text:
        words = set(next(line for line in text if line.strip()).lower().split())
    fields = next((count for name, count in _VALUE_FIELDS.items() if name in words), 1)
    mirror = next((each for name, each in _MIRRORS.items() if name in words), None)
    rows = list(islice((table := Table(path, None)).rows(), 4))
    if not rows:
        raise ValueError("it is truncated: no size line follows its Matrix Market banner")
    if not (sizes := whole_numbers(rows[0])):  # no size line, so the banner is only a comment
        return coordinate_text.tns(path, stack)
    if "array" in words:
        if mirror or fields != 1:
            raise ValueError(
                "its dense Matrix Market array is not 'real general'; use SciPy's mmread"
            )
        return [_dense(table, rows[0].line + 1, sizes, "F")]
    size, rest = coordinate_text.declared_size(rows) if fields == 1 else (None, rows)
    if not size:
        size, rest = Size(sizes[:-1], sizes[-1], rows[0].line), rows[1:]
    coords, parts = coordinate_text.declared_entries(table, rest, size, fields)
    values = parts @ [1, 1j][:fields] if fields else np.ones(len(parts))
    if mirror:  # only one triangle is stored
        if len(size.shape) != 2:
            raise ValueError("its banner declares a symmetry, which is only defined for a matrix")
        off_diagonal = coords[0] != coords[1]
        coords = np.hstack([coords, coords[::-1, off_diagonal]])
        values = np.append(values, mirror(values[off_diagonal]))
    return [sparse_entry(path, name_of(path), SparseTensor(coords, values, size.shape))]


def tensor_toolbox(path: Path, _: ExitStack) -> list[Entry]:
    """The kind of object, its order and its shape, each on a line, and then its entries."""
    first, *rows = islice((table := Table(path, None)).rows(), 5)
    if (kind := first.fields[0]) == "ktensor":
        raise ValueError("it holds a CP model (a ktensor), not a tensor; export its full() instead")
    shape = whole_numbers(rows[1]) if len(rows) > 1 else ()
    if whole_numbers(rows[0]) != (len(shape),):
        raise ValueError(f"line {rows[0].line} gives its order, but no such shape follows")
    if kind != "sptensor":
        return [_dense(table, rows[1].line + 1, shape, "F" if kind == "tensor" else "C")]
    if len(count := whole_numbers(rows[2]) if len(rows) > 2 else ()) != 1:
        raise ValueError(f"the number of entries does not follow the shape on line {rows[1].line}")
    size = Size(shape, count[0], rows[1].line)
    coords, values = coordinate_text.declared_entries(table, rows[3:], size)
    return [sparse_entry(path, name_of(path), SparseTensor(coords, values[:, 0], shape))]


def _dense(table: Table, first_line: int, shape: tuple[int, ...], order: str) -> Entry:
    first = next(table.rows(first_line), None)
    values = table.numbers(first.line, len(first.fields)).ravel() if first else np.zeros(0)
    if len(values) != prod(shape):
        raise ValueError(
            f"its header promises {prod(shape):,} values for shape {shape}, "
            f"but it holds {len(values):,}"
        )
    array = values.reshape(shape[::-1]).T if order == "F" else values.reshape(shape)
    name = name_of(table.path)
    return Entry(table.path, name, shape, array.dtype, array.__getitem__, in_slabs=False)
