"""The files that a pattern or a list names, in order."""

from __future__ import annotations

import errno
import glob
import os
import re
from collections.abc import Iterable, Sized
from pathlib import Path
from typing import Any

from .._base.warn import warn

# A sign counts after a separator alone, and a point only if the digits are not a date or a version.
_NUMBER = re.compile(r"((?:(?<![^_=/ ])-)?(?:(?<![\d.])\d+\.\d+(?!\.?\d)|\d+)(?:[eE][+-]\d+)?)")
FEW = 5  # files: so short a list may be in its folder's order by chance


class Files(tuple[Path, ...]):
    """Files whose arrays are stacked along a new first mode."""

    def __str__(self) -> str:
        return str(self[0]) + f" to {self[-1]} ({len(self)} files)" * (len(self) > 1)


def files_of(value: Any) -> Path | Files:
    """One file; the matches of a pattern, sorted; or the files of a list, in its own order."""
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        if os.path.lexists(text) or not re.search(r"[*?\[]", text):
            return Path(text)
        if not (found := glob.glob(text, recursive=True)):
            raise FileNotFoundError(errno.ENOENT, "No file matches this pattern", text)
        _warn_if_ambiguous(found := sorted(found, key=by_numbers))
        return Files(map(Path, found))
    names = list(value) if isinstance(value, Iterable) else [value]
    if wrong := [name for name in names if not isinstance(name, str | os.PathLike)]:
        raise TypeError(
            f"expected a path, a pattern or a list of paths; got {type(wrong[0]).__name__}"
        )
    if not names:
        raise ValueError("the list of files is empty")
    if isinstance(value, set | frozenset):
        raise TypeError("the files are a set, which has no order. Pass a list, or a pattern")
    if is_sorted_as_text(names):
        warn(
            "the files are stacked as they are listed, which is in the order of the alphabet, with "
            "10 before 2. For the order of their numbers, pass a pattern"
        )
    elif _is_as_its_folder_lists_it(names, is_lazy=not isinstance(value, Sized)):
        warn(
            "the files are stacked in the arbitrary order in which their folder lists them, as "
            "glob gives it. For the order of their numbers, pass a pattern"
        )
    return Files(path for each in map(files_of, names) for path in each_file(each))


def each_file(source: Path | Files) -> tuple[Path, ...]:
    return source if isinstance(source, Files) else (source,)


def by_numbers(name: Any) -> tuple[list[Any], str]:
    """The key by which the numbers in names sort as numbers."""
    parts = _NUMBER.split(text := os.fspath(name))
    return [_value(part) if at % 2 else part for at, part in enumerate(parts)], text


def is_sorted_as_text(names: list[Any]) -> bool:
    """Whether they are in an order that a shell gives, and which their numbers contradict."""
    texts = [os.fspath(name) for name in names]
    letters = [re.sub(r"[\W_]", "", text).casefold() for text in texts]  # as most locales compare
    is_sorted = texts == sorted(texts) or letters == sorted(letters)
    return is_sorted and texts != sorted(texts, key=by_numbers)


def _warn_if_ambiguous(names: list[str]) -> None:
    """A hyphen after a letter is no sign, and a point is a decimal one. Some names belie that."""
    by_value: dict[Any, str] = {}
    by_text: dict[Any, tuple[Any, str]] = {}
    for name in names:
        parts = by_numbers(name)[0]
        texts = parts[::2]
        unsigned = tuple(text.removesuffix("-") for text in texts)
        other_texts, other = by_text.setdefault(unsigned, (texts, name))
        if other_texts != texts:
            why = "a hyphen after a letter is not read as a minus sign"
        elif (other := by_value.setdefault(tuple(parts), name)) != name:
            why = "their numbers are equal"
        else:
            continue
        warn(f"{other} and {name} may be out of order, since {why}. Pass a list to set the order")
        return


def _is_as_its_folder_lists_it(names: list[Any], is_lazy: bool) -> bool:
    paths = [*map(Path, names)]
    if (len(paths) <= FEW and not is_lazy) or paths == sorted(paths, key=by_numbers):
        return False
    folder, wanted = paths[0].parent, set(paths)
    return folder.is_dir() and [path for path in folder.iterdir() if path in wanted] == paths


def _value(number: str) -> int | float:
    return int(number) if number.lstrip("-").isdecimal() else float(number)
