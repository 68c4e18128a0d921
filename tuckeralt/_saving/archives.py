"""What our .npz files share: a mark that gives their kind and version, and checked fields."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from tokenize import TokenError
from typing import Any
from zipfile import BadZipFile, ZipFile

from numpy.typing import NDArray

from . import npy

RESULT, BATCH = "tuckeralt_version", "tuckeralt_batch_version"
INCREMENTAL = "tuckeralt_incremental_version"
_KINDS = {
    RESULT: "a result, which tuckeralt.load reads",
    BATCH: "a batch, which tuckeralt.load reads",
    INCREMENTAL: "the state of an Incremental, which Incremental.load reads",
}
_DAMAGE = (
    BadZipFile, ValueError, EOFError, OSError, RuntimeError, SyntaxError, TokenError, zlib.error
)  # fmt: skip


class OtherKindError(ValueError):
    """The file is one of ours, but not of the kind that was asked for."""

    kind: str


def kind_of(path: str | PathLike[str]) -> str | None:
    """The mark of one of our files, or None for any other."""
    try:
        with ZipFile(path) as archive:
            return _mark_in(archive)
    except _DAMAGE:
        return None


def checksums(path: str | PathLike[str]) -> list[int]:
    """Those that an archive lists for its arrays, which tell its content without reading it."""
    with ZipFile(path) as archive:
        return [member.CRC for member in archive.infolist()]


@contextmanager
def opened(path: str | PathLike[str], mark: str, newest: int) -> Iterator[tuple[ZipFile, int]]:
    """The archive and its version. A failure inside the block is reported as damage."""
    found, version = None, 0
    with open(path, "rb") as file:
        try:
            if file.read(2) == b"PK":
                with ZipFile(file) as archive:
                    if (found := _mark_in(archive)) == mark:
                        version = field(archive, mark, "i", 0).item()
                    if 1 <= version <= newest:
                        yield archive, version
                        return
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged: {error}") from error
    if found and found != mark:
        error_of_kind = OtherKindError(f"{path} holds {_KINDS[found]}")
        error_of_kind.kind = found
        raise error_of_kind
    if version < 1:
        what = "a state that Incremental" if mark == INCREMENTAL else "a result that tuckeralt"
        raise ValueError(f"{path} is not {what} saved")
    raise ValueError(
        f"{path} has format version {version}, newer than this release's {newest}: "
        "upgrade tuckeralt"
    )


def field(
    archive: ZipFile, name: str, kinds: str, ndim: int | None = None, mapped: bool = False
) -> NDArray[Any]:
    """One array, which must have a dtype of one of these kinds. If `mapped`, it is not read."""
    if f"{name}.npy" not in archive.NameToInfo:
        raise ValueError(f"{name!r} is missing")
    array = (npy.mapped_member if mapped else npy.member)(archive, name)
    if array.dtype.kind not in kinds or ndim not in (None, array.ndim):
        raise ValueError(f"{name!r} has dtype {array.dtype} and shape {array.shape}")
    return array


def _mark_in(archive: ZipFile) -> str | None:
    return next((mark for mark in _KINDS if f"{mark}.npy" in archive.NameToInfo), None)
