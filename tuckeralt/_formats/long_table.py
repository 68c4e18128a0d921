"""A long table: under a header, each line holds some labels and then a value.

Unlike a list of a sparse tensor's entries, it leaves what it does not list unknown.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from math import isinf, nan
from typing import Any

import numpy as np

from .._saving import npy
from . import table_columns
from .entry import Entry
from .labels import MISSING_MARKS, coded
from .table_lines import Body, Layout
from .text import decimal_mark, is_number, is_spreadsheet_error, number, parsed


def has_labels(layout: Layout) -> bool:
    """Whether a column has labels that are no indices and no slips either."""
    entries = layout.entries_in_sample()
    for column in layout.columns[:-1]:
        words = Counter(fields[column] for fields in entries if len(fields) > column)
        labels = [count for word, count in words.items() if _is_label(word)]
        if labels and (max(labels) > 1 or 2 * sum(labels) > len(entries)):
            return len(layout.columns) > 2
    return False


def refuse_numbers_as_names(layout: Layout) -> None:
    """Name the cause if a table with a column for each year, say, seemed to have no header."""
    first, *rest = layout.entries_in_sample() or [[]]
    if len(first) > 2 and rest and all(map(str.isdecimal, first[-2:])) and _is_label(first[0]):
        labels = [tuple(filter(_is_name, fields)) for fields in rest]
        if all(labels) and len(set(labels)) == len(labels):
            raise ValueError(
                f"it seems to have a column for each of {first[-2]}, {first[-1]} and so on. "
                f"{table_columns.MELT}. If line {layout.first} is an entry, add a header above it"
            )


def labelled_entry(layout: Layout, name: str) -> Entry:
    """The dense tensor, with the labels of each mode sorted, and NaN where there is no value."""
    if len(layout.columns) < 3:
        raise ValueError("a long table has two columns of labels or more, and then one of values")
    table, body, value_name = layout.table, layout.body(), layout.names[layout.columns[-1]]
    values = _values(body, value_name, table.delimiter)
    table_columns.check(body.labels, value_name)
    marks = ",." if table.delimiter == ";" else ".,"
    labels, codes = zip(*(coded(column, body.lines, marks) for column in body.labels), strict=True)
    shape = tuple(map(len, labels))
    npy.check_fits_in_memory(shape, np.dtype(float))
    _refuse_duplicates(body.lines, places := np.ravel_multi_index(codes, shape))
    array = np.full(shape, np.nan)
    array.flat[places] = values
    titles = [column.name for column in body.labels]
    return Entry(
        table.path, name, shape, array.dtype, array.__getitem__, in_slabs=False,
        marks_missing=True, labels=tuple(zip(titles, labels, strict=True)),
    )  # fmt: skip


def _is_label(word: str) -> bool:
    """Whether it is neither an index nor the trace of a missing one."""
    if word.isdecimal() or word.casefold() in MISSING_MARKS or is_spreadsheet_error(word):
        return False
    values = [value for mark in ".," if (value := number(word, mark)) is not None]
    return not any(value != value or (value >= 0 and value.is_integer()) for value in values)


def _is_name(word: str) -> bool:
    return _is_label(word) and not is_number(word)


def _values(body: Body, name: str, delimiter: str | None) -> Any:
    def words() -> Iterator[tuple[int, str]]:
        return zip(memoryview(body.lines), body.values, strict=True)

    if not any(map(is_number, body.values)):
        line, word = next((pair for pair in words() if pair[1]), next(words()))
        raise ValueError(
            f"the last column, {name!r}, holds no numbers: line {line} has {word[:40]!r} there. "
            "The values must come last, so drop a column of remarks or units"
        )
    mark = decimal_mark(words(), delimiter)
    if mark == "." and not (np.strings.find(body.values, "_") >= 0).any():
        with suppress(ValueError):  # plain numbers, of which NumPy reads all at once
            is_blank = body.values == ""
            if not np.isinf(plain := np.where(is_blank, "nan", body.values).astype(float)).any():
                return plain
    return np.fromiter((_value(word, mark, line, name) for line, word in words()), float)


def _value(word: str, mark: str, line: int, name: str) -> float:
    if (value := number(word, mark)) is not None and not isinf(value):
        return value
    if word.casefold() in MISSING_MARKS:
        return nan
    if not is_number(word):
        raise ValueError(
            f"line {line} has {word[:40]!r} in the last column, {name!r}, which is not a number. "
            "Write a number there, or leave it blank if it is unknown"
        )
    parsed(word, mark, line)  # which refuses the other decimal mark
    raise ValueError(f"line {line} has the value {word}, but values must be finite")


def _refuse_duplicates(lines: Any, places: Any) -> None:
    order = np.argsort(places, kind="stable")
    if len(again := order[1:][np.diff(places[order]) == 0]):
        first, second = lines[places == places[again.min()]][:2]
        raise ValueError(
            f"lines {first} and {second} have the same labels. Average or add such lines "
            "first, or add a column that tells them apart"
        )
