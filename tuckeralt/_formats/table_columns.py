"""Columns of a long table that stand among the labels, and make no mode of a tensor."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations
from math import prod
from typing import Any

import numpy as np

from .._base.warn import first_few, warn
from .labels import MISSING_MARKS, Column
from .text import is_number

VALUE_NAMES = {"value", "values", "val", "vals", "count", "counts", "rating", "ratings"}
MOSTLY_EMPTY = 10  # entries of the tensor for each line
MELT = (
    "Only the last column may hold values. Drop the others, or give each value a line of its own, "
    "as pandas' melt does"
)


def check(columns: Sequence[Column], value_name: str) -> None:
    """Refuse or point out a column of values, of line numbers, or of another column's names."""
    misplaced = [column.name for column in columns if column.name.casefold() in VALUE_NAMES]
    if misplaced and value_name.casefold() not in VALUE_NAMES:
        raise ValueError(f"the column {misplaced[0]!r} seems to hold the values, but is not last")
    lines, sizes = len(columns[0].codes), [len(column.words) for column in columns]
    is_sparse = prod(sizes) > MOSTLY_EMPTY * lines
    unique = [column.name for column in columns if 2 * len(column.words) > lines and is_sparse]
    if variables := _variables(columns):
        names = first_few([repr(column.name) for column in variables])
        if unique or any(_has_gaps(column) for column in variables):
            raise ValueError(
                f"it seems to have a column for each variable: the lines differ without {names}, "
                f"and there are numbers there as in {value_name!r}. {MELT}"
            )
        if 2 * lines > prod(sizes[: -len(variables)]):
            warn(f"the column {names} is taken for labels, but the lines differ without it. {MELT}")
            return
    if unique:
        raise ValueError(
            f"nearly every line has its own {unique[0]!r}, so that column makes no mode. Drop it "
            "if it numbers the lines or holds remarks. Only the last column may hold values"
        )
    _warn_of_dependent(columns)


def _variables(columns: Sequence[Column]) -> list[Column]:
    """The last columns, if they hold numbers and the lines differ without them."""
    lines, keys = len(columns[0].codes), np.zeros(1, np.int64)
    for at, column in enumerate(columns[:-1], 1):
        distinct, keys = np.unique(_pairs(keys, column), return_inverse=True)
        if len(distinct) == lines and all(map(_holds_numbers, rest := columns[at:])):
            # After a column that numbers the lines, any others would look so.
            is_numbered = at > 1 and len(columns[0].words) == lines
            return [] if is_numbered or all(len(each.words) == 1 for each in rest) else list(rest)
    return []


def _warn_of_dependent(columns: Sequence[Column]) -> None:
    """Such as a country's name or its continent, beside its code."""
    named = set[int]()
    for (i, fine), (j, coarse) in permutations(enumerate(columns), 2):
        size, is_repeated = len(coarse.words), len(fine.codes) >= 2 * len(fine.words)
        if i in named or j in named or not (is_repeated and 1 < size <= len(fine.words)):
            continue
        if len(np.unique(_pairs(fine.codes, coarse))) == len(fine.words):
            named.add(j)
            warn(
                f"the column {coarse.name!r} follows from {fine.name!r}, so it adds a mode that "
                f"leaves {1 - 1 / size:.1%} of the tensor empty. Drop one of the two"
            )


def _pairs(codes: Any, column: Column) -> Any:
    return codes.astype(np.int64) * len(column.words) + column.codes


def _holds_numbers(column: Column) -> bool:
    return all(is_number(word) or word.casefold() in MISSING_MARKS for word in column.words)


def _has_gaps(column: Column) -> bool:
    return not all(map(is_number, column.words))
