"""The labels in a column of a long table: which are the same, and in what order they come."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from itertools import product
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from .._base.warn import first_few, warn
from .text import is_spreadsheet_error, number, ungrouped

MISSING_MARKS = {"na", "n/a", "#n/a", "null", "none", "?", "-", ".", ""}
NO_NUMBERS = MISSING_MARKS - {"none"} | {"nan"}  # "none" may be a dose
WELL_USED = 3  # lines

# With spaces for all separators. A month's name is cut to three letters.
_DAYS = ["%d %m %Y", "%m %d %Y", "%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d"]
_DAYS += ["%d %m %y", "%m %d %y", "%y %m %d", "%d %b %y", "%b %d %y"]
_TIMES = ["", " %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p"]
_DATES = [*map("".join, product(_DAYS, _TIMES)), "%m %Y", "%Y %m", "%b %Y", "%Y %b", "%b %y", "%b"]
_MONTHS = "january|february|march|april|june|july|august|september|sept|october|november|december"


class Column(NamedTuple):
    """A column of labels, as they are spelt."""

    name: str
    words: list[str]
    """Each once, in the order in which they come."""
    codes: Any
    """For each entry, the position of its word."""


def coded(column: Column, lines: Any, marks: str) -> tuple[list[str], Any]:
    """The sorted labels of a column, and the position among them of each entry's.

    `marks` are the decimal marks, the likelier first.
    """
    name, words, codes = column
    absent = {word for word in words if word.casefold() in NO_NUMBERS}
    # Among other words, "NA" may be a country.
    numbers = _as_numbers([word for word in words if word not in absent], marks)
    for code, word in enumerate(words):
        if not word or is_spreadsheet_error(word) or (numbers and word in absent):
            line = lines[(codes == code).argmax()]
            raise ValueError(f"line {line} has {word or 'no label'} in the column {name!r}")
    keys = numbers or _as_dates(words, name) or _as_text(column)
    spellings = {keys[word]: word for word in reversed(words)}
    if numbers and (other := next((w for w in words if spellings[keys[w]] != w), None)):
        warn(
            f"in the column {name!r}, {spellings[keys[other]]!r} and {other!r} are the same "
            "number, and are taken for one label. If they are two, add a letter to each"
        )
    places = {key: place for place, key in enumerate(sorted(spellings))}
    positions = np.array([places[keys[word]] for word in words], codes.dtype)
    return [spellings[key] for key in places], positions[codes]


def _as_numbers(words: Collection[str], marks: str) -> dict[str, Any]:
    """Exact ones, since a serial number may have more digits than a double."""
    plain = {word: normalize("NFKC", word) for word in words}
    for mark in marks:
        values = (number(text, mark) for text in plain.values())
        if all(value is not None and value == value for value in values):
            return {word: Decimal(ungrouped(text, mark)) for word, text in plain.items()}
    return {}


def _as_dates(words: Collection[str], name: str) -> dict[str, Any]:
    plain = {word: " ".join(re.findall(r"\d+|[^\W\d]+", word.casefold())) for word in words}
    plain = {word: re.sub(_MONTHS, lambda name: name[0][:3], text) for word, text in plain.items()}
    has_dots, readings = all(re.match(r"\d+\.\d+\.", word) for word in words), {}
    for form in _DATES:
        with suppress(ValueError):
            if not has_dots or form.startswith(("%d", "%Y")):
                dates = {word: datetime.strptime(text, form) for word, text in plain.items()}
                if len(set(dates.values())) == len(dates):
                    readings[tuple(sorted(dates, key=dates.__getitem__))] = dates
    if len(readings) > 1:
        warn(
            f"the dates in the column {name!r}, such as {min(words)}, do not show which part is "
            "the day, so they are sorted as text. Write them as YYYY-MM-DD"
        )
    return next(iter(readings.values())) if len(readings) == 1 else {}


def _as_text(column: Column) -> dict[str, Any]:
    keys = {word: normalize("NFKC", word) for word in column.words}
    counts, name = Counter[str](), column.name
    for label, count in zip(keys.values(), np.bincount(column.codes).tolist(), strict=True):
        counts[label] += count
    folded = Counter(label.casefold().rstrip(".") for label in counts)
    odd = [label for label in counts if folded[label.casefold().rstrip(".")] > 1]
    rare = [label for label, count in counts.items() if count < WELL_USED]
    if 2 * len(rare) < len(counts) and all(counts[label] == 1 for label in rare):
        odd = odd or rare
    if odd:
        warn(
            f"the column {name!r} may hold a misspelt label: {first_few([*map(repr, odd)])}. Each "
            "spelling is taken as a label of its own"
        )
    return keys
