"""Tables of numbers in text files, as programs, people and spreadsheets write them."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SAMPLE_LINES = 50  # enough to reach past any title and header, into the numbers
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PADDING = " \t\r\n\xa0\u200b\ufeff\x1a\x00"
# A spreadsheet writes a failed formula, in any language, as in #N/A, #ЗНАЧ!, #¿NOMBRE? or ####.
_LETTER = r"(?:[^\W\d]|\ufffd)"  # one of another code page has been replaced
_ERROR = (
    rf"#(?:{_LETTER}/{_LETTER}!?|[¡¿]?{_LETTER}[\w/.\ufffd]*[!?]|#+(?=[,;|\t])|Error|NV|YOK"
    r"|HI.NYZIK|GETTING_DATA|NEN._K_DISPOZICI|NEDOSTUPN.)"
)
_ERROR_AS_FIRST_CELL = re.compile(rf'{_ERROR}"?(?:[,;|]|\s+"?[-+#\d])')
_ERROR_AS_LATER_CELL = re.compile(rf'{_ERROR}"?(?:[,;|]|\s+"?[-+#\d]|\s*$)')
# These belong to the number before them: a percent sign, and Windows' 1.#INF and -1.#IND.
_IN_NUMBER = re.compile(r"(?<=\d)%(?![^\W\d])|(?<=\d\s)%\s*$|(?<=\d[.,])#[A-Z]")
_NO_BREAK_IN_DIGITS = re.compile(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d))")
_GROUPED_LAST_CELL = re.compile(r"(?:\d+\t){2,}[+-]?\d{1,3}(?: \d{3})+,\d+\s*")
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_SPACES_IN_DIGITS = re.compile(r"(?<=\d)[ '’\xa0\u202f](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in [(".", ","), (",", ".")]
}
_MARK_NAMES = {".": "point", ",": "comma"}


def decoded(path: Path, errors: str = "replace") -> IO[str]:
    """The text of a file, which may be gzipped, and in UTF-8, UTF-16 or UTF-32.

    By default, bytes of any other encoding are replaced, as they may be in titles and comments.
    """
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as file:
        head = file.read(4)
    encoding = next((name for mark, name in _ENCODINGS.items() if head.startswith(mark)), None)
    if not encoding and 0 in head[:2]:  # UTF-16 with no byte-order mark
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    return io.TextIOWrapper(opener(path, "rb"), encoding or "utf-8-sig", errors)


def number(word: str, mark: str = ".") -> float | None:
    """The value of a word with this decimal mark and any thousands separators, or None."""
    try:
        return float(ungrouped(word, mark))
    except ValueError:
        return None


def ungrouped(word: str, mark: str) -> str:
    """A number as Python writes it. The word's thousands separators must be in their places."""
    group = "," if mark == "." else "."
    if not word.isascii() or " " in word or "'" in word:
        word = _SPACES_IN_DIGITS.sub("", word.replace("−", "-"))
    if "_" in word or (group in word and not _GROUPED[mark].fullmatch(word)):
        raise ValueError(f"{word!r} is not a number")
    return word.replace(group, "").replace(mark, ".")


def is_number(word: str) -> bool:
    return any(number(word, mark) is not None for mark in _MARK_NAMES)


class Row(NamedTuple):
    """A line that is neither blank nor a comment."""

    line: int
    """Counted from 1."""
    fields: list[str]
    """Without the empty ones at either end."""
    indent: int
    """How many empty fields came first."""
    padding: int
    """How many empty fields came last."""
    has_quoted_label: bool
    """Whether it begins with a quote but does not end with one, as R writes a named row."""

    @property
    def end(self) -> int:
        """The column of the last field that is not empty, counted from 1."""
        return self.indent + len(self.fields)

    def check_value(self, column: int) -> None:
        """Refuse an entry that is filled up to this column, which holds values, and blank in it."""
        if self.padding and self.end == column - 1:
            raise ValueError(
                f"line {self.line} has no value. If this is a long table, in which a blank is "
                "unknown, pass labels=True (--labels)"
            )


def counted_fields(count: int) -> str:
    return f"{count} field{'s' * (count != 1)}"


@dataclass(frozen=True)
class Table:
    """A text file, and what separates its fields."""

    path: Path
    delimiter: str | None
    """None stands for any run of white space."""

    @classmethod
    def detect(cls, path: Path, delimiters: Iterable[str | None]) -> Table:
        """The file with the first of the delimiters that splits most of its lines into numbers."""
        with decoded(path) as text:
            sample = list(
                islice((line for line in text if _plain(line, None).strip()), SAMPLE_LINES)
            )

        def score(table: Table) -> tuple[int, int]:
            rows = [row.fields for row in table._split(enumerate(sample))]
            entries = sum(len(row) > 2 and all(map(is_number, row[:2])) for row in rows)
            return entries, sum(min(len(row), 3) for row in rows)

        return max((cls(path, delimiter) for delimiter in delimiters), key=score)

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        with decoded(self.path) as text:
            yield from self._split(islice(enumerate(text, 1), first_line - 1, None))

    def numbers(self, first_line: int, width: int, skipped: int = 0) -> NDArray[np.float64]:
        """The rows from that line on, each of `width` fields, without the first `skipped`."""
        with suppress(ValueError), decoded(self.path) as text:  # NumPy is fast on a plain file
            lines: Iterable[str] = islice(text, first_line - 1, None)
            lines = (
                line if line.isascii() and "#" not in line else _plain(line, self.delimiter)
                for line in lines
            )
            if self.delimiter == ";":  # here a point may separate thousands, so NumPy must fail
                lines = (line.replace(".", "?").replace(",", ".") for line in lines)
            values = np.loadtxt(lines, comments=None, delimiter=self.delimiter, ndmin=2)
            if values.shape[1] == width:
                return values[:, skipped:]
        words = ((row.line, word) for row in self.rows(first_line) for word in row.fields[skipped:])
        mark, found = decimal_mark(words, self.delimiter), array("d")
        indent = next((row.indent for row in self.rows(first_line)), 0)
        for row in self.rows(first_line):
            line, fields = row.line, row.fields
            if len(fields) != width:
                row.check_value(indent + width)
                raise ValueError(f"line {line} has {counted_fields(len(fields))}; expected {width}")
            found.extend(parsed(word, mark, line) for word in fields[skipped:])
        return np.frombuffer(found).reshape(-1, width - skipped)

    def _split(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        for line, text in lines:
            text = _plain(text, self.delimiter)
            if self.delimiter is None:
                text = text.strip(_PADDING)
            fields = cells(text, self.delimiter)
            if filled := [index for index, field in enumerate(fields) if field]:
                start, end = filled[0], filled[-1] + 1
                has_label = text.startswith('"') and not text.rstrip(_PADDING).endswith('"')
                yield Row(line, fields[start:end], start, len(fields) - end, has_label)


def decimal_mark(words: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """The mark of the first number that can only be read in one way, as 1,5 can.

    Each word comes with the number of its line.
    """
    usual, ambiguous = "," if delimiter == ";" else ".", None
    for line, word in words:
        if "." in word or "," in word:
            marks = [mark for mark in _MARK_NAMES if number(word, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and usual not in word:
                ambiguous = ambiguous or (line, word)
    if ambiguous:
        line, word = ambiguous
        raise ValueError(
            f"line {line} has {word!r}, which may mean {number(word, '.'):g} or "
            f"{number(word, ','):g}. Save the file without thousands separators, and with a "
            f"decimal {_MARK_NAMES[usual]}"
        )
    return usual


def is_spreadsheet_error(word: str) -> bool:
    return bool(re.fullmatch(_ERROR, word))


def _plain(text: str, delimiter: str | None) -> str:
    """A line without its comment and, if blanks separate its fields, without any in a number."""
    if "#" in text or "%" in text:
        starts = (mark.start() for mark in re.finditer("[#%]", text))
        text = text[: next((at for at in starts if _begins_comment(text, at, delimiter)), None)]
    if delimiter is None:
        if "\t" in text and _GROUPED_LAST_CELL.fullmatch(text):
            return text.replace(" ", "")
        if not text.isascii() and re.search(r"\S[ \t]+\S", text):  # else they are the separators
            return _NO_BREAK_IN_DIGITS.sub("", text)
    return text


def _begins_comment(text: str, at: int, delimiter: str | None) -> bool:
    """Whether the # or % at this place does."""
    if not text[:at].strip(_PADDING + '"'):
        return not _ERROR_AS_FIRST_CELL.match(text, at)
    if text[at - 1] == "#" or _IN_NUMBER.match(text, at) or _ERROR_AS_LATER_CELL.match(text, at):
        return False
    return delimiter is None or (text[at] == "#" and text[at - 1].isspace())


def cells(text: str, delimiter: str | None) -> list[str]:
    """The fields of a line, without their quotes and padding."""
    if delimiter is None:
        return [word.strip('"') for word in _WORD.findall(text)] if '"' in text else text.split()
    fields = text.split(delimiter)
    if '"' in text:
        with suppress(csv.Error):  # it limits the length of a cell, for the whole process
            fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [field.strip(_PADDING) for field in fields]


def parsed(word: str, mark: str, line: int) -> float:
    if (value := float(word) if word.isdecimal() else number(word, mark)) is not None:
        return value
    if not word:
        raise ValueError(f"line {line} has an empty field")
    if is_number(word):
        raise ValueError(
            f"line {line} has {word!r}, but other numbers have a decimal {_MARK_NAMES[mark]}"
        )
    if word.endswith("%") or "#" in word:
        raise ValueError(f"line {line} has {word[:40]!r}, which is not a number")
    raise ValueError(
        f"line {line} has {word[:40]!r}, which is not a number. Each line must hold the indices "
        "of an entry and then its value. A CSV file may have labels for indices, if its values "
        "are in the last column, and it has a header or you pass labels=True (--labels)"
    )
