"""The lines of a long table: its header, its entries, and the titles and comments around them."""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import count, groupby, islice
from typing import Any, NamedTuple

import numpy as np

from .._base.warn import warn
from .labels import MISSING_MARKS, Column
from .text import Table, cells, counted_fields, decoded, is_number

INSPECTED_LINES = 20_000  # the first column of a sorted table changes slowly
LINES_AT_ONCE = 2**9  # few enough that the garbage collector never scans them twice
LISTED_RUN = 20  # a longer run of lines is named by its ends

Line = tuple[int, list[str]]
"""A line's number, counted from 1, and its cells."""


class Body(NamedTuple):
    """The entries of a table, column by column."""

    lines: Any
    labels: list[Column]
    values: Any
    """As text."""


class Layout:
    """What the first lines of a table show of the whole."""

    def __init__(self, table: Table) -> None:
        self.table, self.sample = table, list(islice(_lines(table), INSPECTED_LINES))
        unmarked = [fields for _, fields in self.sample if not _is_marked(fields)]
        ends = Counter(map(_end, unmarked[1:] or [fields for _, fields in self.sample]))
        self._last = last = max(ends, key=lambda e: (ends[e] > ends.total() / 10, e), default=0)
        distinct = {tuple(fields) for _, fields in self.sample if len(fields) > last}
        self._uses = Counter(cell for fields in distinct for cell in enumerate(fields[:last]))
        self.header, self.first = self._top()
        unnamed = [f"column {number + 1}" for number in range(last + 1)]
        self.names = self.header[1] if self.header else unnamed
        # The row labels of pandas and R have no name.
        self.columns = [i for i, n in enumerate(self.names) if n and n.casefold() != "unnamed: 0"]

    def entries_in_sample(self) -> list[list[str]]:
        below = (fields for line, fields in self.sample if line >= self.first)
        return [fields for fields in below if not self._is_comment(fields)]

    def body(self) -> Body:
        """Every entry. A line that is neither one nor the header is refused or named."""
        *columns, last = self.columns
        known = [defaultdict[str, int](count().__next__) for _ in columns]
        lines, codes, values = array("q"), [array("i") for _ in columns], []
        entries = self._entries(skipped := list[int]())
        while block := list(islice(entries, LINES_AT_ONCE)):
            numbers, rows = zip(*block, strict=True)
            by_column = list(zip(*rows, strict=False))
            lines.extend(numbers)
            values.append(np.array(by_column[last], "T"))
            for column, words, own in zip(columns, known, codes, strict=True):
                own.extend(map(words.__getitem__, by_column[column]))
        if not lines:
            raise ValueError("it lists no entry")
        if skipped:
            warn(f"in {self.table.path}, titles or comments are left out: {_named(skipped)}")
        if self.header and (label := self._recurring(self.header[1])):
            warn(
                f"line {self.header[0]} of {self.table.path} is read as the names of the columns, "
                f"but {label!r} is also a label below. If that line is an entry, add a header"
            )
        if not self.header and self._looks_like_names(self.entries_in_sample()):
            warn(
                f"line {self.first} of {self.table.path} is read as an entry, but none of its "
                "labels comes again. If it is the header, give its last column a name of letters"
            )
        parts = zip(columns, known, codes, strict=True)
        labels = [Column(self.names[c], list(words), np.asarray(own)) for c, words, own in parts]
        return Body(np.asarray(lines), labels, np.concatenate(values))

    def _looks_like_names(self, entries: list[list[str]]) -> bool:
        return (
            len(entries) > 2
            and not self._recurring(entries[0])
            and all(map(self._recurring, entries[1:]))
        )

    def _entries(self, skipped: list[int]) -> Iterator[Line]:
        width = self.columns[-1] + 1
        for line, fields in _lines(self.table):
            if line < self.first or (_is_marked(fields) and self._is_comment(fields)):
                if (line, fields) != self.header and not _names_delimiter(line, fields):
                    skipped.append(line)
            elif len(fields) == width or (len(fields) > width and not any(fields[width:])):
                yield line, fields
            else:
                source = f"line {self.header[0]} names" if self.header else "the table has"
                raise ValueError(
                    f"line {line} has {counted_fields(len(fields))}, but {source} {width} columns"
                )

    def _top(self) -> tuple[Line | None, int]:
        """The header, which is the last full line above the entries, and where these begin."""
        header = None
        for line, fields in self.sample:
            if len(fields) > self._last and sum(map(bool, fields)) > 2:
                if header and _is_marked(fields) and self._is_comment(fields):
                    continue
                if header and self._is_entry(fields):
                    break
                # pandas calls the values of a Series that has no name 0.
                is_named_zero = fields[self._last] == "0" and not self._recurring(fields)
                if _is_value(fields[self._last]) and not is_named_zero:
                    break
                header = line, fields
        if header:
            return header, header[0] + 1
        return None, next((line for line, fields in self.sample if len(fields) > self._last), 1)

    def _is_entry(self, fields: list[str]) -> bool:
        """An entry whose value is no number, such as <0.1 or ND, still has the others' labels."""
        value = fields[self._last]
        return _is_value(value.lstrip("<>≤≥")) or bool(self._recurring(fields))

    def _recurring(self, fields: list[str]) -> str | None:
        """One of a line's labels that another line has in the same column."""
        labels = enumerate(fields[: self._last])
        return next((word for at, word in labels if word and self._uses[at, word] > 1), None)

    def _is_comment(self, fields: list[str]) -> bool:
        """A label may begin with # or % too, as "% fat" does. Its line then fills the columns."""
        if not _is_marked(fields):
            return False
        if len(fields) <= self._last or not all(fields[: self._last]) or self._last < 2:
            return True
        is_struck_out = fields[0].startswith("# ") and self._uses[0, fields[0][2:].strip()]
        return bool(is_struck_out) or not self._is_entry(fields)


def _lines(table: Table) -> Iterator[Line]:
    """Those that are not blank."""
    with decoded(table.path, "surrogateescape") as file:
        for line, text in enumerate(file, 1):
            if not text.isascii() and any("\udc80" <= letter <= "\udcff" for letter in text):
                text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            if any(fields := cells(text, table.delimiter)):
                yield line, fields


def _is_marked(fields: list[str]) -> bool:
    return fields[0].startswith(("#", "%"))


def _is_value(word: str) -> bool:
    return is_number(word) or word.casefold() in MISSING_MARKS


def _names_delimiter(line: int, fields: list[str]) -> bool:
    """Whether it is Excel's first line, such as sep=;."""
    return line == 1 and fields[0] == "sep=" and not any(fields[1:])


def _end(fields: list[str]) -> int:
    return max(at for at, field in enumerate(fields) if field)


def _named(lines: Sequence[int]) -> str:
    words: list[str] = []
    for _, pairs in groupby(enumerate(lines), lambda pair: pair[1] - pair[0]):
        run = [str(line) for _, line in pairs]
        words += run if len(run) <= LISTED_RUN else [f"{run[0]} to {run[-1]}"]
    return f"line{'s' * (len(lines) > 1)} {', '.join(words)}"
