"""The files that a command reads and writes."""

from __future__ import annotations

import os
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from .._calls.result import TuckerResult
from .._formats import catalogue
from .._formats.catalogue import Raw
from .._formats.entry import Entry, InputFileError
from .._formats.file_lists import Files, by_numbers, each_file, files_of, is_sorted_as_text
from .._load import load
from .._packing import reading


class OutputError(Exception):
    """An output cannot be written."""


def inputs(words: list[str]) -> Path | Files:
    """The files that were typed. A shell has put 10 before 2, which is undone."""
    if len(words) == 1:
        return files_of(words[0])
    return files_of(sorted(words, key=by_numbers) if is_sorted_as_text(words) else words)


def is_result(source: Path | Files) -> bool:
    return isinstance(source, Path) and reading.is_result(source)


def check_output(path: Path, force: bool, *inputs: Path | Files | None) -> None:
    """Find a bad output path before the work starts."""
    with writing(path):
        target = Path(os.path.realpath(path))
        for source in (file for each in inputs if each for file in each_file(each)):
            if source.exists() and any(
                p.exists() and p.samefile(source) for p in [target, *target.parents]
            ):
                raise OutputError(
                    f"writing {path} would change the input {source}; choose another name"
                )
        if target.exists() and not target.is_file():
            raise OutputError(f"{path} is a folder or a device; name a file")
        if target.exists() and not force:
            raise OutputError(f"{path} exists; add --force to replace it")
        if not target.parent.is_dir():
            raise OutputError(f"cannot write {path}: there is no folder {path.parent}")
        tempfile.TemporaryFile(dir=target.parent).close()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report an `OSError` as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error


def load_result(path: Path) -> TuckerResult:
    """Load a result, and report a damaged one as a bad input file."""
    try:
        result = load(path, mmap=True)
    except ValueError as error:
        raise InputFileError(str(error)) from error
    if not isinstance(result, TuckerResult):
        raise InputFileError(
            f"{path} holds {result!r}, and the commands take one result. In Python, "
            "load(path)[index].save(other) writes one item"
        )
    return result


def opened(path: Path | Files, options: Namespace) -> AbstractContextManager[list[Entry]]:
    """The arrays of an input, read as the flags say."""
    return catalogue.opened(path, _raw_layout(options), options.labels)


def _raw_layout(options: Namespace) -> Raw | None:
    """The layout that the flags give for a raw binary file, if they give one."""
    dtype = options.dtype
    if options.shape is None and dtype is None and (options.byte_order or options.order != "C"):
        raise ValueError("--byte-order and --order are for raw binary, with --shape and --dtype")
    if dtype is not None and options.byte_order:
        dtype = dtype.newbyteorder(options.byte_order)
    return Raw.of(options.shape, dtype, options.order)
