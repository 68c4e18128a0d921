"""A long table: under a header, each line holds some labels and then a value.

Unlike a list of a sparse tensor's entries, it leaves what it does not list unknown.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from math import prod

import numpy as np

from .._base.warn import warn
from .._saving import npy
from .entry import Entry
from .labels import MISSING_MARKS, coded
from .text import (
    Table,
    cells,
    counted_fields,
    decimal_mark,
    decoded,
    is_number,
    is_spreadsheet_error,
    number,
    parsed,
)

VALUE_NAMES = {"value", "values", "val", "vals", "count", "counts", "rating", "ratings"}
INSPECTED_LINES = 20_000  # the first column of a sorted table changes slowly

Line = tuple[int, list[str]]


def has_labels(table: Table) -> bool:
    """Whether it has a header, and a column whose labels are no indices and no slips either."""
    header, lines = _below_header(list(islice(_lines(table), INSPECTED_LINES)))
    names = header[1] if header else []
    for column in _columns(names)[:-1]:
        words = Counter(fields[column] for _, fields in lines if len(fields) > column)
        labels = [count for word, count in words.items() if _is_label(word)]
        if labels and (max(labels) > 1 or 2 * sum(labels) > len(lines)):
            return len(_columns(names)) > 2
    return False


def labelled_entry(table: Table, name: str) -> Entry:
    """The dense tensor, with the labels of each mode sorted, and NaN where there is no value."""
    header, lines = _below_header(list(_lines(table)))
    assert header
    names = header[1]
    *columns, last = _columns(names)
    titles = [names[column] for column in columns]
    misplaced = [title for title in titles if title.casefold() in VALUE_NAMES]
    if misplaced and names[last].casefold() not in VALUE_NAMES:
        raise ValueError(f"the column {misplaced[0]!r} seems to hold the values, but is not last")
    for line, fields in lines:
        if len(fields) <= last or any(fields[last + 1 :]):
            raise ValueError(
                f"line {line} has {counted_fields(len(fields))}, but line {header[0]} names "
                f"{last + 1} columns"
            )
    numbers, marks = [line for line, _ in lines], ",." if table.delimiter == ";" else ".,"
    by_column = (coded([row[c] for _, row in lines], numbers, names[c], marks) for c in columns)
    labels, codes = zip(*by_column, strict=True)
    shape = tuple(map(len, labels))
    for title, own in zip(titles, labels, strict=True):
        if 2 * len(own) > len(lines) and prod(shape) > 10 * len(lines):
            raise ValueError(
                f"nearly every line has its own {title!r}, so that column holds no labels. Only "
                "the last may hold values: drop the others, and any that numbers the lines"
            )
    _warn_of_values_as_labels(titles, labels, codes)
    npy.check_fits_in_memory(shape, np.dtype(float))
    places = np.ravel_multi_index(codes, shape)
    _refuse_duplicates(lines, places)
    given = [(line, row[last]) for line, row in lines if row[last].casefold() not in MISSING_MARKS]
    mark, array = decimal_mark(given, table.delimiter), np.full(shape, np.nan)
    array.flat[places] = [_value(fields[last], mark, line) for line, fields in lines]
    return Entry(
        table.path, name, shape, array.dtype, array.__getitem__, in_slabs=False,
        marks_missing=True, labels=tuple(zip(titles, labels, strict=True)),
    )  # fmt: skip


def _lines(table: Table) -> Iterator[Line]:
    """Those that are not blank. A # may be part of a label, so it begins no comment in a row."""
    with decoded(table.path, "surrogateescape") as file:
        for line, text in enumerate(file, 1):
            if not text.isascii() and any("\udc80" <= letter <= "\udcff" for letter in text):
                text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            fields = cells(text, table.delimiter)
            is_comment = text.startswith(("#", "%")) and sum(map(bool, fields)) < 3
            if any(fields) and not (is_comment or text.startswith(("# ", "% "))):
                yield line, fields


def _below_header(lines: Sequence[Line]) -> tuple[Line | None, Sequence[Line]]:
    """The last line before the first entry that could name the columns, and the lines below it."""
    ends = Counter(max(i for i, field in enumerate(fields) if field) for _, fields in lines)
    last = max(ends, key=lambda end: (ends[end] > len(lines) / 10, end), default=0)
    header = None
    for at, (_, fields) in enumerate(lines):
        if len(fields) > last and sum(map(bool, fields)) > 2:
            word = fields[last]
            # pandas calls the values of a Series that has no name 0.
            is_named_zero = (
                word == "0" and not header and _never_recur(fields[:last], lines[at + 1 :])
            )
            if (is_number(word) and not is_named_zero) or word.casefold() in MISSING_MARKS:
                break
            header = at
    return (None, []) if header is None else (lines[header], lines[header + 1 :])


def _never_recur(names: Sequence[str], below: Sequence[Line]) -> bool:
    return not any(a == b for _, fields in below for a, b in zip(names, fields, strict=False))


def _columns(names: Sequence[str]) -> list[int]:
    """Those that have a name. The row labels of pandas and R have none."""
    return [i for i, name in enumerate(names) if name and name.casefold() != "unnamed: 0"]


def _is_label(word: str) -> bool:
    """Whether it is neither an index nor the trace of a missing one."""
    if word.isdecimal() or word.casefold() in MISSING_MARKS or is_spreadsheet_error(word):
        return False
    values = [value for mark in ".," if (value := number(word, mark)) is not None]
    return not any(value != value or (value >= 0 and value.is_integer()) for value in values)


def _warn_of_values_as_labels(
    titles: Sequence[str], labels: Sequence[list[str]], codes: Sequence[list[int]]
) -> None:
    """A second column of values is one of numbers, without which the table is still nearly full."""
    rest = list(zip(*codes[:-1], strict=True))
    is_full = 2 * len(rest) > prod(map(len, labels[:-1])) and len(set(rest)) == len(rest)
    if is_full and len(labels[-1]) > 1 and all(map(is_number, labels[-1])):
        warn(
            f"the column {titles[-1]!r} is taken for labels, but the lines differ without it. If "
            "it holds values, drop it: only the last column may"
        )


def _refuse_duplicates(lines: Sequence[Line], places: np.ndarray) -> None:
    seen: dict[int, int] = {}
    for (line, _), place in zip(lines, places.tolist(), strict=True):
        if seen.setdefault(place, line) != line:
            raise ValueError(
                f"lines {seen[place]} and {line} have the same labels. Average or add such lines "
                "first, or add a column that tells them apart"
            )


def _value(word: str, mark: str, line: int) -> float:
    if word.casefold() in MISSING_MARKS:
        return np.nan
    if not is_number(word):
        raise ValueError(f"line {line} has {word[:40]!r} in the last column, which is not a number")
    if np.isinf(value := parsed(word, mark, line)):
        raise ValueError(f"line {line} has the value {word}, but values must be finite")
    return value
