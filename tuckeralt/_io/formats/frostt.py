"""FROSTT's .tns text: on each line the indices of an entry, from 1, and then its value."""

from __future__ import annotations

import codecs
import gzip
import math
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._base.coordinates import SparseTensor
from ..entry import Entry, listing

LARGEST_INDEX = 2**53 - 1  # indices are read as doubles
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def tns(path: Path, _: ExitStack) -> list[Entry]:
    if (table := _quickly(path)) is None:
        table = _line_by_line(path)
    name = path.name[: path.name.lower().rindex(".tns")]
    return [listing(path, name, SparseTensor(table[:, :-1].T.astype(np.int64) - 1, table[:, -1]))]


def _text(path: Path) -> IO[str]:
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as file:
        head = file.read(4)
    encoding = next((name for mark, name in _ENCODINGS.items() if head.startswith(mark)), None)
    text: IO[str] = opener(path, "rt", encoding=encoding or "utf-8-sig", errors="replace")
    return text


def _quickly(path: Path) -> Any:
    """None unless every line is plain and right."""
    with _text(path) as text:
        lines = (line for line in text if line.strip()[:1] not in "#")
        if (first := next(lines, None)) is None:
            return None
        try:
            table = np.loadtxt(chain([first], text), ndmin=2)
        except ValueError:
            return None
    indices = table[:, :-1]
    if table.shape[1] < 3 or not np.isfinite(table).all():
        return None
    right = (indices >= 1) & (indices <= LARGEST_INDEX) & (indices == np.floor(indices))
    return table if right.all() else None


def _line_by_line(path: Path) -> Any:
    rows: list[list[float]] = []
    with _text(path) as text:
        for number, line in enumerate(text, 1):
            words = line.partition("#")[0].partition("%")[0].strip("\ufeff\x1a").split()
            try:
                rows += [_entry(words, len(rows[0]) if rows else None)] if words else []
            except ValueError as error:
                raise ValueError(f"line {number} {error}") from None
    if not rows:
        raise ValueError("it lists no entry")
    return np.array(rows)


def _entry(words: list[str], width: int | None) -> list[float]:
    numbers = [_number(word) for word in words]
    if len(words) != (width or max(3, len(words))):
        expected = (
            f"{width} as on the lines before" if width else "two indices or more, and a value"
        )
        raise ValueError(f"has {len(words)} fields; expected {expected}")
    for word, index in zip(words, numbers[:-1], strict=False):
        if not (1 <= index <= LARGEST_INDEX and index.is_integer()):
            raise ValueError(f"has the index {word}; indices are whole numbers, counted from 1")
    if not math.isfinite(numbers[-1]):
        raise ValueError(f"has the value {words[-1]}; NaN and infinity are not taken")
    return numbers


def _number(word: str) -> float:
    try:
        return float(word.replace("−", "-"))
    except ValueError:
        raise ValueError(
            f"has {word[:40]!r}, which is not a number. Part the fields by spaces or tabs, "
            "write decimals with a point, and begin a comment with #"
        ) from None
