"""The packed file: a quantised model, entropy-coded. docs/packing.md defines it, for ever."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from functools import reduce
from math import isfinite, prod
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from . import corrections_format, entropy
from .corrections import Corrections
from .quantised import Quantised

MAGIC, VERSION = b"\x89TUCKER\n", 3  # a file takes the oldest version that holds it
MOST_MODES, MOST_LEVEL = 32, 1000
_HEAD = struct.Struct("<8sHcBhHQQ4dI")
_ERROR_AT = struct.calcsize("<8sHcBhHQQ")
_MODE, _SUM, _LIMITS = struct.Struct("<QQB"), struct.Struct("<I"), struct.Struct("<2d")


def is_packed(path: str | PathLike[str]) -> bool:
    """Whether the file begins as a packed one does."""
    try:
        with open(path, "rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError:
        return False


def encoded(model: Quantised, corrections: Corrections | None = None) -> bytes:
    """The file, with an error of 0 until `with_error` sets it."""
    ranks, levels = model.core.shape[:-1], _levels(model)
    runs = [np.diff(np.concatenate(levels), prepend=0)]
    runs += [model.factors[mode].ravel() for mode in sorted(model.factors)]
    runs.append(model.core.reshape(prod(ranks), -1)[_order(levels)].ravel())
    coded = entropy.encoded(runs)
    head = _HEAD.pack(
        MAGIC, 1 if corrections is None else 2, model.dtype.char.encode(), len(ranks),
        model.exponent, coded.tokens, len(coded.words), len(coded.raw),
        0.0, model.step, *model.shifts, entropy.checksum(runs),
    )  # fmt: skip
    for mode, (size, rank) in enumerate(zip(model.shape, ranks, strict=True)):
        head += _MODE.pack(size, rank, mode in model.factors)
    addition = b"" if corrections is None else corrections_format.encoded(corrections)
    return _with_checksum(head + coded.words + coded.raw + addition)


def with_error(content: bytes, error: float) -> bytes:
    """The same file, with the relative error that was measured on it."""
    return _with_checksum(
        content[:_ERROR_AT] + struct.pack("<d", error) + content[_ERROR_AT + 8 : -_SUM.size]
    )


def with_limits(content: bytes, limits: tuple[float, float]) -> bytes:
    """The same file in version 3, with the range that its values are clipped to."""
    rest = content[len(MAGIC) + 2 : -_SUM.size]
    return _with_checksum(MAGIC + struct.pack("<H", 3) + rest + _LIMITS.pack(*limits))


def _with_checksum(body: bytes) -> bytes:
    return body + _SUM.pack(zlib.crc32(body))


class Content(NamedTuple):
    model: Quantised
    corrections: Corrections | None
    error: float
    limits: tuple[float, float] | None


def decoded(content: bytes, name: object) -> Content:
    """What a file holds. `name` is for messages.

    Nothing is allocated in a size that the header claims until a checksum has confirmed it.
    """
    if len(content) >= 10 and (version := int.from_bytes(content[8:10], "little")) > VERSION:
        raise ValueError(
            f"{name} has packed format {version}, newer than this release's {VERSION}: "
            "upgrade tuckeralt, unless the file is damaged"
        )
    try:
        header, coded, rest = _parsed(content)
        runs = _model_runs(header, coded)
        corrections = None
        if rest is not None:
            corrections = corrections_format.decoded(rest, header.shape, header.parts)
        return Content(_model(header, runs), corrections, header.error, header.limits)
    except entropy.TooLargeError as error:
        raise ValueError(f"{name} is damaged, or too large to load: {error}") from error
    except (ValueError, struct.error) as error:
        raise ValueError(f"{name} is damaged: {error}") from error


class _Header(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    ranks: tuple[int, ...]
    modes: list[int]
    """Those that have a factor."""
    exponent: int
    checksum: int
    error: float
    step: float
    shifts: Sequence[float]
    limits: tuple[float, float] | None

    @property
    def parts(self) -> int:
        return 2 if self.dtype.kind == "c" else 1


def _parsed(content: bytes) -> tuple[_Header, entropy.Coded, bytes | None]:
    """The header, the model's integers as they are stored, and what version 2 adds."""
    body, total = content[: -_SUM.size], _SUM.unpack(content[-_SUM.size :])[0]
    if zlib.crc32(body) != total:
        raise ValueError("its checksum is wrong, so it is truncated or changed")
    fields = _HEAD.unpack_from(body)
    _, version, kind, order, exponent, tokens, words, raw, error, step, *shifts, checksum = fields
    start = _HEAD.size + order * _MODE.size
    end = start + words + raw
    limits = None
    if version == 3:
        body, limits = body[: -_LIMITS.size], _LIMITS.unpack(body[-_LIMITS.size :])
        if not limits[0] <= limits[1] or kind not in b"fd":
            raise ValueError("its limits are not the range of real values")
    if end > len(body) or (version < 3 and (version == 1) != (end == len(body))):
        raise ValueError("its length is not what its header says")
    known = version >= 1 and kind in b"fdFD" and 2 <= order <= MOST_MODES
    if not (known and all(map(isfinite, [error, step, *shifts])) and error >= 0):
        raise ValueError("its header holds an impossible value")
    sizes = list(_MODE.iter_unpack(body[_HEAD.size : start]))
    modes = [mode for mode, (_, _, has) in enumerate(sizes) if has]
    fitting = (1 <= k <= n and (has == 1 or (has, k) == (0, n)) for n, k, has in sizes)
    if not (modes and all(fitting)):
        raise ValueError("its ranks do not fit its shape")
    shape, ranks, _ = zip(*sizes, strict=True)
    dtype = np.dtype(kind.decode())
    header = _Header(dtype, shape, ranks, modes, exponent, checksum, error, step, shifts, limits)
    coded = entropy.Coded(tokens, body[start : start + words], body[start + words : end])
    return header, coded, body[end:] or None


def _model_runs(header: _Header, coded: entropy.Coded) -> list[entropy.SparseRun]:
    """The levels, each factor and the core."""
    columns = [header.shape[mode] * header.parts for mode in header.modes]
    ranks = [header.ranks[mode] for mode in header.modes]
    factors = [rank * column for rank, column in zip(ranks, columns, strict=True)]
    counts = [sum(header.ranks), *factors, prod(header.ranks) * header.parts]
    runs = entropy.decoded(coded, counts, header.checksum)
    for run, rank, column in zip(runs[1:], ranks, columns, strict=False):
        if len(np.unique(run.places // column)) < rank:
            raise ValueError("a factor has a column of zeros")
    return runs


def _model(header: _Header, runs: Sequence[entropy.SparseRun]) -> Quantised:
    ranks, parts = header.ranks, header.parts
    levels = np.split(runs[0].dense().cumsum(), np.cumsum(ranks)[:-1])
    if not all(0 <= part.min() <= part.max() <= MOST_LEVEL for part in levels):
        raise ValueError("a slice has an impossible level")
    core = np.empty((prod(ranks), parts), np.int64)
    core[_order(levels)] = runs[-1].dense().reshape(-1, parts)
    factors = {
        mode: run.dense().reshape(ranks[mode], -1, parts)
        for mode, run in zip(header.modes, runs[1:], strict=False)
    }
    core = core.reshape(*ranks, parts)
    return Quantised(core, factors, header.step, header.shifts, header.exponent, header.dtype)


def _levels(model: Quantised) -> list[Any]:
    """How large each slice of the core is, in eighths of an octave."""
    squares, levels = np.square(model.core, dtype=np.float64).sum(-1), []
    for mode, rank in enumerate(squares.shape):
        energies = squares.reshape(prod(squares.shape[:mode]), rank, -1).sum((0, 2))
        thick = squares.size >= 16 * rank  # a thin slice does not repay its level
        levels.append((thick * 4 * np.log2(1 + energies)).round().astype(np.int64))
    return levels


def _order(levels: Sequence[Any]) -> Any:
    """The core's entries by the sum of their slices' levels, falling."""
    sums = reduce(np.add.outer, [part.astype(np.int16) for part in levels])
    return np.argsort(-sums.ravel(), kind="stable")
