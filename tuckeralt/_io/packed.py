"""The packed file: a quantised model, entropy-coded. docs/packing.md defines it, for ever."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from functools import reduce
from math import isfinite, prod
from os import PathLike
from typing import Any

import numpy as np

from .._engine.quantised import Quantised
from . import entropy

MAGIC, VERSION = b"\x89TUCKER\n", 1
MOST_MODES, MOST_LEVEL = 32, 1000
_HEAD = struct.Struct("<8sHcBhHQQ4dI")
_ERROR_AT = struct.calcsize("<8sHcBhHQQ")
_MODE, _SUM = struct.Struct("<QQB"), struct.Struct("<I")


def is_packed(path: str | PathLike[str]) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError:
        return False


def encoded(model: Quantised) -> bytes:
    """The file, with an error of 0 until `with_error` sets it."""
    ranks, levels = model.core.shape[:-1], _levels(model)
    runs = [np.diff(np.concatenate(levels), prepend=0)]
    runs += [model.factors[mode].ravel() for mode in sorted(model.factors)]
    runs.append(model.core.reshape(prod(ranks), -1)[_order(levels)].ravel())
    coded = entropy.encoded(runs)
    head = _HEAD.pack(
        MAGIC, VERSION, model.dtype.char.encode(), len(ranks), model.exponent,
        coded.tokens, len(coded.words), len(coded.raw),
        0.0, model.step, *model.shifts, _checksum(runs),
    )  # fmt: skip
    for mode, rank in enumerate(ranks):
        factor = model.factors.get(mode)
        head += _MODE.pack(rank if factor is None else factor.shape[1], rank, factor is not None)
    return _sealed(head + coded.words + coded.raw)


def with_error(content: bytes, error: float) -> bytes:
    return _sealed(
        content[:_ERROR_AT] + struct.pack("<d", error) + content[_ERROR_AT + 8 : -_SUM.size]
    )


def _sealed(body: bytes) -> bytes:
    return body + _SUM.pack(zlib.crc32(body))


def decoded(content: bytes, name: object) -> tuple[Quantised, float]:
    """The model and its error. `name` is for messages."""
    if len(content) >= 10 and (version := int.from_bytes(content[8:10], "little")) > VERSION:
        raise ValueError(
            f"{name} has packed format {version}, newer than this release's {VERSION}: "
            "upgrade tuckeralt, unless the file is damaged"
        )
    try:
        return _decoded(content)
    except (ValueError, struct.error) as error:
        raise ValueError(f"{name} is damaged: {error}") from error


def _decoded(content: bytes) -> tuple[Quantised, float]:
    body, total = memoryview(content)[: -_SUM.size], _SUM.unpack(content[-_SUM.size :])[0]
    if zlib.crc32(body) != total:
        raise ValueError("its checksum is wrong, so it is truncated or changed")
    _, version, kind, order, exponent, tokens, words, raw, *reals, checksum = _HEAD.unpack_from(
        body
    )
    start = _HEAD.size + order * _MODE.size
    if start + words + raw != len(body) or words % 4:
        raise ValueError("its length is not what its header says")
    known = version == VERSION and kind in b"fdFD" and 2 <= tokens <= entropy.MOST_TOKENS
    if not (known and 2 <= order <= MOST_MODES and all(map(isfinite, reals)) and reals[0] >= 0):
        raise ValueError("its header holds an impossible value")
    modes, parts = list(_MODE.iter_unpack(body[_HEAD.size : start])), 1 + kind.isupper()
    if not all(1 <= k <= n and (has == 1 or (has, k) == (0, n)) for n, k, has in modes):
        raise ValueError("its ranks do not fit its shape")
    ranks = [rank for _, rank, _ in modes]
    shapes = {mode: (k, n, parts) for mode, (n, k, has) in enumerate(modes) if has}
    counts = [sum(ranks), *map(prod, shapes.values()), prod(ranks) * parts]
    if not shapes or sum(counts) > entropy.INTEGERS_PER_BYTE * (words + 8):
        raise ValueError("its header claims more than a file of its size can hold")

    decoder = entropy.Decoder(
        entropy.Coded(tokens, content[start:][:words], bytes(body[start + words :]))
    )
    runs = [decoder.run(count) for count in counts]
    if not decoder.is_spent or _checksum(runs) != checksum:
        raise ValueError("it does not decode to the integers that were written")
    levels = np.split(runs[0].cumsum(), np.cumsum(ranks)[:-1])
    if not all(0 <= part.min() <= part.max() <= MOST_LEVEL for part in levels):
        raise ValueError("a slice has an impossible level")
    core = np.empty((prod(ranks), parts), np.int64)
    core[_order(levels)] = runs[-1].reshape(-1, parts)
    factors = {m: run.reshape(shapes[m]) for m, run in zip(shapes, runs[1:], strict=False)}
    error, step, *shifts = reals
    dtype = np.dtype(kind.decode())
    return Quantised(core.reshape(*ranks, parts), factors, step, shifts, exponent, dtype), error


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


def _checksum(runs: Sequence[Any]) -> int:
    return reduce(lambda crc, run: zlib.crc32(np.ascontiguousarray(run, "<i8").data, crc), runs, 0)
