"""Text that lists a sparse tensor: on each line the indices of an entry, and then its value.

FROSTT's .tns files and CSV files are read by the same rules. Above the entries there may be
titles, column names, or the tensor's size.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.coordinates import Coords, SparseTensor
from .._base.warn import warn
from .entry import Entry, sparse_entry
from .labels import MISSING_MARKS
from .long_table import has_labels, labelled_entry, refuse_numbers_as_names
from .table_columns import VALUE_NAMES
from .table_lines import Layout
from .text import SAMPLE_LINES, Row, Table, counted_fields, is_number

LARGEST_INDEX = 2**53 - 1  # indices are read as doubles
MOST_CSV_MODES = 8  # a wider table of whole numbers is a dense matrix, such as an image
MANY_ENTRIES = 20  # among as many, what looks like a size line or row numbers is seldom chance
_CSV_DELIMITERS = (*";\t|,", None)
_LAYOUT = "each line must hold two indices or more, and then a value"


class Size(NamedTuple):
    """What a header says of the tensor."""

    shape: tuple[int, ...]
    entries: int | None
    line: int
    """Where the shape stands."""


def tns(path: Path, _: ExitStack) -> list[Entry]:
    return [sparse_entry(path, name_of(path), _read(Table.detect(path, [None, *";|,"]), np.inf))]


def csv(path: Path, _: ExitStack) -> list[Entry]:
    layout = Layout(Table.detect(path, _CSV_DELIMITERS))
    if layout.header and has_labels(layout):
        return [labelled_entry(layout, name_of(path))]
    try:
        tensor = _read(layout.table, MOST_CSV_MODES)
    except ValueError:
        refuse_numbers_as_names(layout)
        raise
    _warn_of_numbers_as_labels(path, tensor)
    return [sparse_entry(path, name_of(path), tensor)]


def long_table(path: Path, _: ExitStack) -> list[Entry]:
    return [labelled_entry(Layout(Table.detect(path, _CSV_DELIMITERS)), name_of(path))]


def _warn_of_numbers_as_labels(path: Path, tensor: SparseTensor) -> None:
    """Years or ages leave most indices unused, and most combinations of the others are listed."""
    used = tuple(len(np.unique(indices)) for indices in tensor.coords)
    if 2 * tensor.nnz > prod(used) > max(used) and used != tensor.shape:
        warn(
            f"{path} is read as a sparse tensor of shape {tensor.shape}, with its whole numbers as "
            f"indices. If they are labels, such as years, pass labels=True (--labels) for a full "
            f"table of shape {used}"
        )


def name_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def whole_numbers(row: Row) -> tuple[int, ...]:
    """The fields of a row that holds nothing but whole numbers. For any other row, none."""
    return tuple(map(int, row.fields)) if all(map(str.isdecimal, row.fields)) else ()


def declared_size(rows: Sequence[Row]) -> tuple[Size | None, Sequence[Row]]:
    """The size that lines too short for an entry give, and the rows after those lines.

    They hold the order, perhaps with the number of entries; then the shape; then perhaps that
    number. Only the shape is needed.
    """
    first, second, third = [*map(whole_numbers, rows[:3]), (), ()][:3]
    widths = [len(row.fields) for row in rows[:3]]
    if len(first) in (1, 2) and 0 < first[0] == len(second) and widths[2:] != [len(second)]:
        shape, count, used = second, first[1:], 2
    elif len(first) > 1 and 0 not in first and widths[1:2] in ([1], [len(first) + 1]):
        shape, count, used = first, (), 1
    else:
        return None, rows
    line = rows[used - 1].line
    if not count and len(following := third if used == 2 else second) == 1:
        count, used = following, used + 1
    return Size(shape, count[0] if count else None, line), rows[used:]


def declared_entries(
    table: Table, rows: Sequence[Row], size: Size, value_fields: int = 1
) -> tuple[Coords, NDArray[np.float64]]:
    """The coordinates and the value fields of the entries, which begin at the first of `rows`."""
    order = len(size.shape)
    line = rows[0].line if rows else 1
    width = order + value_fields
    numbers = table.numbers(line, width) if rows else np.zeros((0, width))
    if size.entries not in (None, len(numbers)):
        raise ValueError(
            f"its header promises {size.entries:,} entries, but it lists {len(numbers):,}"
            + ", so it may be truncated" * (len(numbers) < (size.entries or 0))
        )
    _check_numbers(table, line, numbers, order)
    return _from_zero(table, line, numbers[:, :order], size), numbers[:, order:]


def _read(table: Table, most_modes: float) -> SparseTensor:
    names, rows = _below_titles(table, list(islice(table.rows(), SAMPLE_LINES)))
    _check_first_entry(names, rows)
    size, rows = declared_size(rows) if names is None else (None, rows)
    if size:
        coords, values = declared_entries(table, rows, size)
        return SparseTensor(coords, values[:, 0], size.shape)
    if table.delimiter and len(rows) > 1 and _counts_columns(rows[0]):
        if rows[0].indent == rows[1].indent:  # above row labels, it can only be a header
            _warn(table, rows[0], "the names that pandas gives to columns")
        names, rows = rows[0], rows[1:]
    line, width = rows[0].line, len(rows[0].fields)
    labels = _label_columns(table, names, rows[0]) if names else 0
    if width - labels < 3:
        raise ValueError(f"line {line} has {counted_fields(width - labels)}; {_LAYOUT}")
    if (order := width - labels - 1) > most_modes:
        raise ValueError(
            f"line {line} has {width} fields, so it looks like a dense table; {_LAYOUT}. Save a "
            f"dense array as .npy. If it does list a tensor of order {order}, name it .tns"
        )
    numbers = table.numbers(line, width, labels)
    _check_numbers(table, line, numbers, order)
    may_be_labelled = table.delimiter or (rows[0].has_quoted_label and not labels)
    if not (names and table.delimiter) and _begins_with_size(table, rows[0], numbers):
        size = Size(whole_numbers(rows[0])[:-1], len(numbers) - 1, line)
        line, numbers = rows[1].line, numbers[1:]
    elif may_be_labelled and len(numbers) >= MANY_ENTRIES and (np.diff(numbers[:, 0]) == 1).all():
        warn(
            f"the first column of {table.path} is read as a mode, but it counts the rows. "
            "If it only labels them, delete it or leave its name empty"
        )
    coords = _from_zero(table, line, numbers[:, :-1], size)
    return SparseTensor(coords, numbers[:, -1], size.shape if size else None)


def _below_titles(table: Table, rows: Sequence[Row]) -> tuple[Row | None, Sequence[Row]]:
    """The column names, if there are any, and the rows from the first that may hold data."""
    if not rows:
        raise ValueError("it lists no entry")
    width = len(rows[-1].fields)

    def is_text(row: Row) -> bool:
        """A row as wide as the others, with a number in it, is an entry that has a mistake."""
        numeric = list(map(is_number, row.fields))
        return not any(numeric) or (len(numeric) != width and 2 * sum(numeric) <= len(numeric))

    def is_title(at: int) -> bool:
        """One number, such as a year, is a title above text or in a row of empty cells."""
        row, below = rows[at], rows[at + 1 : at + 2]
        if len(row.fields) > 1 or not below or declared_size(rows[at:])[0]:
            return is_text(row)
        lacks_index_names = row.indent > below[0].indent + 1  # as pandas writes ",,0"
        return is_text(row) or is_text(below[0]) or row.padding > 1 or lacks_index_names

    if (first := next((at for at in range(len(rows)) if not is_title(at)), None)) is None:
        raise ValueError(f"it does not begin with lines of numbers; {_LAYOUT}")
    names = rows[first - 1] if first and len(rows[first - 1].fields) > 2 else None
    is_named = names and names.end >= rows[first].end - rows[first].has_quoted_label
    if not is_named and _are_names(row := rows[first], rows[first + 1 :]):
        if any(map(is_number, row.fields[:-1])) and not _counts_index_columns(row):
            warn(
                f"line {row.line} of {table.path}, {' '.join(row.fields)!r}, is read as the names "
                "of the columns, and each line below it as the indices of an entry and its value"
            )
        return row, rows[first + 1 :]
    return names, rows[first:]


def _are_names(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row of words and numbers, such as i,j,0, names the columns of the numbers below.

    Otherwise it is an entry with a mistake, such as a label, or NA for a number.
    """
    words = [field for field in row.fields if not is_number(field)]
    if not (words and below and all(map(is_number, below[0].fields))):
        return False
    if any(word.casefold() in MISSING_MARKS or word[0] in "#+-0123456789" for word in words):
        return False
    are_whole = all(field.isdecimal() for field in row.fields if field not in words)
    return are_whole and (row.fields[0] in words or _counts_index_columns(row))


def _counts_index_columns(row: Row) -> bool:
    return row.fields[:-1] == list(map(str, range(len(row.fields) - 1)))


def _check_first_entry(names: Row | None, rows: Sequence[Row]) -> None:
    """Refuse a first entry with a blank cell at either end, which would pass for the shape."""
    first = rows[0]
    if names:
        first.check_value(names.end)
    elif len(rows) > 1 and len(rows[1].fields) == len(first.fields) + 1 > 2:
        second = rows[1]
        size = declared_size(rows)[0]
        is_shape = size and size.line == first.line and size.entries is None
        is_blank = first.end + first.padding == second.end + second.padding
        if is_blank and (is_shape or not size) and not _counts_columns(first):
            raise ValueError(
                f"line {first.line} has no {'value' if first.end < second.end else 'first index'}. "
                "If it gives the tensor's shape, put a line with the number of modes above it"
            )


def _counts_columns(row: Row) -> bool:
    return row.line == 1 and whole_numbers(row) == tuple(range(max(3, len(row.fields))))


def _label_columns(table: Table, names: Row, first: Row) -> int:
    """1 if the first column has no name, as the row labels of pandas and R have none; else 0."""
    words = [name.casefold() for name in names.fields]
    labels = int(names.indent == first.indent + 1)
    if first.has_quoted_label and len(first.fields) == len(words) + 1:
        labels = 1  # R's write.table leaves no cell above them
    extra = len(first.fields) - labels - len(words)
    if extra == 1 or (extra and table.delimiter):  # between spaces, it may be a title's words
        raise ValueError(
            f"line {first.line} has {counted_fields(len(first.fields))}, "
            f"but line {names.line} names {len(words)} columns"
        )
    misplaced = [name for name in names.fields[:-1] if name.casefold() in VALUE_NAMES]
    if misplaced and not extra and words[-1] not in VALUE_NAMES:
        raise ValueError(
            f"the column {misplaced[0]!r} seems to hold the values, but is not the last; {_LAYOUT}"
        )
    return labels + (words[0] == "unnamed: 0")


def _begins_with_size(table: Table, row: Row, numbers: NDArray[np.float64]) -> bool:
    """Whether the first line is the shape and the number of entries, though as wide as an entry.

    Nothing in such a file can settle that, so either reading comes with a warning.
    """
    first, rest = whole_numbers(row), numbers[1:]
    if not first or 0 in first or not len(rest):
        return False
    from_zero = rest[:, :-1].min() == 0
    if (rest[:, :-1].max(0) + from_zero > first[:-1]).any():
        return False
    if first[-1] == len(rest):
        _warn(table, row, "the tensor's shape and its number of entries")
        return True
    values = rest[:, -1]
    if (values % 1).all() or (len(rest) >= MANY_ENTRIES and first[-1] > abs(values).max()):
        warn(
            f"line {row.line} of {table.path} is read as an entry, but may be a size line that "
            f"promises {first[-1]:,} entries where {len(rest):,} follow. If it is a size line, "
            f"the file is incomplete; if not, write its value as {first[-1]}.0"
        )
    return False


def _warn(table: Table, row: Row, meaning: str) -> None:
    warn(
        f"line {row.line} of {table.path}, {' '.join(row.fields)!r}, is read as a header with "
        f"{meaning}, but could be an entry. If it is an entry, write its value as "
        f"{row.fields[-1]}.0"
    )


def _check_numbers(table: Table, line: int, numbers: NDArray[np.float64], order: int) -> None:
    indices, values = numbers[:, :order], numbers[:, order:]
    whole = (indices >= 0) & (indices <= LARGEST_INDEX) & (indices == np.floor(indices))
    reason = (
        f"but indices are whole numbers below 2⁵³, counted from 0 or 1; {_LAYOUT}. If these "
        "are labels, pass labels=True (--labels)"
    )
    _refuse_first(table, line, ~whole, indices, "index", reason)
    _refuse_first(table, line, ~np.isfinite(values), values, "value", "but values must be finite")


def _from_zero(table: Table, line: int, indices: NDArray[np.float64], size: Size | None) -> Coords:
    """Indices count from 1, unless one of them is 0."""
    base = int(indices.min(initial=1))
    if size:
        reason = (
            f"but indices count from {base}, and line {size.line} is read as the shape {size.shape}"
        )
        _refuse_first(table, line, indices - base >= size.shape, indices, "index", reason)
    return indices.T.astype(np.int64) - base


def _refuse_first(
    table: Table, first_line: int, wrong: Any, numbers: Any, what: str, reason: str
) -> None:
    """Name the line of the first wrong number, if there is one."""
    if wrong.any():
        at, column = divmod(int(wrong.argmax()), wrong.shape[1])
        line = next(islice(table.rows(first_line), at, None)).line
        raise ValueError(f"line {line} has the {what} {numbers[at, column]:.16g}, {reason}")
