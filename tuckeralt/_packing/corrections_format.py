"""The part of a packed file that version 2 adds: corrections, and the mask of missing entries."""

from __future__ import annotations

import struct
from math import isfinite, prod
from typing import Any

import numpy as np

from . import entropy
from .corrections import Corrections

_HEAD = struct.Struct("<3dQQIHQQI")
_UNSIGNED_RUNS = 2  # the gaps of the mask, and those of the corrections


def encoded(corrections: Corrections) -> bytes:
    """The bytes that follow those of the model."""
    changes, modes = np.empty(0, np.int64), 0
    if corrections.missing is not None:
        changes, modes = _differenced(corrections.missing)
    runs = [gaps(changes), gaps(corrections.places), corrections.integers.ravel()]
    coded = entropy.encoded(runs, _UNSIGNED_RUNS)
    head = _HEAD.pack(
        corrections.error or 0.0, corrections.max_error or 0.0, corrections.step,
        len(changes), len(corrections.places), modes,
        coded.tokens, len(coded.words), len(coded.raw), entropy.checksum(runs),
    )  # fmt: skip
    return head + coded.words + coded.raw


def gaps(places: Any) -> Any:
    """How many entries are passed over before each of these rising flat indices."""
    return np.diff(places, prepend=-1) - 1


def _differenced(mask: Any) -> tuple[Any, int]:
    """The flat indices of the ones in a differenced mask, and a bit for each differenced mode.

    A mode is differenced if that leaves fewer ones. So a coast that is the same at every time is
    stored once, and as its outline.
    """
    modes, ones = 0, np.count_nonzero(mask)
    for mode in range(mask.ndim):
        trial = np.diff(mask, axis=mode, prepend=False)
        if (fewer := np.count_nonzero(trial)) < ones:
            mask, ones, modes = trial, fewer, modes | 1 << mode
    return np.flatnonzero(mask), modes


def decoded(content: bytes, shape: tuple[int, ...], parts: int) -> Corrections:
    """Read the bytes that follow the model of a tensor with this shape, real or complex."""
    *reals, changes, count, modes, tokens, words, raw, checksum = _HEAD.unpack_from(content)
    if _HEAD.size + words + raw != len(content):
        raise ValueError("its length is not what its header says")
    possible = max(changes, count) <= prod(shape) < 2**63 and modes < 2 ** len(shape)
    if not (possible and all(isfinite(real) and real >= 0 for real in reals)):
        raise ValueError("its header holds an impossible value")
    start = _HEAD.size + words
    coded = entropy.Coded(tokens, content[_HEAD.size : start], content[start:])
    runs = entropy.decoded(coded, [changes, count, count * parts], checksum, _UNSIGNED_RUNS)
    error, max_error, step = reals
    ones, places = (_places(run, prod(shape)) for run in runs[:_UNSIGNED_RUNS])
    integers = runs[-1].dense().reshape(-1, parts)
    if not isfinite(float(abs(integers).max(initial=0)) * step):
        raise ValueError("a correction is too large")
    missing = _mask(ones, modes, shape) if changes else None
    return Corrections(places, integers, step, missing, error or None, max_error or None)


def _places(run: entropy.SparseRun, size: int) -> Any:
    """The inverse of `gaps`, for a tensor with `size` entries."""
    places = np.cumsum(run.dense() + 1) - 1
    # A sum that overflows is negative at first, since no gap reaches 2⁶².
    if len(places) and not 0 <= places.min() <= int(places.max()) < size:
        raise ValueError("a correction or a missing entry lies outside the tensor")
    return places


def _mask(ones: Any, modes: int, shape: tuple[int, ...]) -> Any:
    """The inverse of `_differenced`."""
    entropy.check_memory(shape, bool)
    mask = np.zeros(shape, bool)
    mask.reshape(-1)[ones] = True
    for mode in range(mask.ndim):
        if modes >> mode & 1:
            np.logical_xor.accumulate(mask, mode, out=mask)
    return mask
