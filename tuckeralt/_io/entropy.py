"""Coding runs of integers whose spread changes slowly. docs/packing.md defines the bits.

The probabilities are built in integer arithmetic, and add up to exactly the coder's 2²⁴. So the
library has nothing to round, on any platform and in any version.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.extras import require

Integers = NDArray[np.int64]
TOTAL = 2**24
SPREAD = 2**14  # of the total, shared evenly: no integer is free, so a short file holds few
INTEGERS_PER_BYTE = 12_000  # at most, for that reason
MOST_TOKENS = 244  # for magnitudes below 2⁶²
_WIDTHS = np.maximum(np.arange(MOST_TOKENS) // 4 - 1, 0)
_BASES = np.where(_WIDTHS > 0, (4 + np.arange(MOST_TOKENS) % 4) << _WIDTHS, np.arange(MOST_TOKENS))


class Coded(NamedTuple):
    tokens: int
    """The size of the alphabet."""
    words: bytes
    raw: bytes


def encoded(runs: Sequence[Integers]) -> Coded:
    stream = require("constriction", "pack").stream
    tokens, raw = zip(*map(_split, runs), strict=True)
    size, coder = max(2, 1 + max(int(run.max()) for run in tokens)), stream.stack.AnsCoder()
    for run in reversed(tokens):  # the coder is a stack
        steps, odds = [], _Odds(size)
        for chunk in _chunks(len(run)):
            steps.append((run[chunk], odds.frequencies()))
            odds.learn(run[chunk])
        for chunk, frequencies in reversed(steps):
            coder.encode_reverse(chunk, stream.model.Categorical(frequencies / TOTAL, perfect=True))
    return Coded(size, coder.get_compressed().astype("<u4").tobytes(), b"".join(raw))


class Decoder:
    def __init__(self, coded: Coded) -> None:
        self._stream, self._size = require("constriction", "pack").stream, coded.tokens
        self._coder = self._stream.stack.AnsCoder(
            np.frombuffer(coded.words, "<u4").astype(np.uint32)
        )
        self._raw = np.frombuffer(coded.raw, np.uint8)

    def run(self, count: int) -> Integers:
        tokens, odds = np.empty(count, np.uint8), _Odds(self._size)
        for chunk in _chunks(count):
            model = self._stream.model.Categorical(odds.frequencies() / TOTAL, perfect=True)
            tokens[chunk] = self._coder.decode(model, chunk.stop - chunk.start)
            odds.learn(tokens[chunk])
        places = np.flatnonzero(tokens)
        tokens, values = tokens[places], np.zeros(count, np.int64)
        sizes, signs = _BASES[tokens], 1 - 2 * self._plane(len(places))
        for bit, having in _planes(tokens):
            sizes[having] += self._plane(len(having)) << bit
        values[places] = signs * sizes
        return values

    @property
    def is_spent(self) -> bool:
        return bool(self._coder.is_empty()) and not len(self._raw)

    def _plane(self, count: int) -> Integers:
        if (size := -(-count // 8)) > len(self._raw):
            raise ValueError("its raw bits end too soon")
        plane, self._raw = self._raw[:size], self._raw[size:]
        return np.unpackbits(plane, count=count).astype(np.int64)


class _Odds:
    """Counts of the tokens so far, which fade by a quarter with each chunk."""

    def __init__(self, size: int) -> None:
        self._counts = np.full(size, 64, np.int64)

    def frequencies(self) -> Integers:
        padded, floor = np.pad(self._counts, 2), SPREAD // len(self._counts)
        # A token that is rare so far borrows from its neighbours.
        near = 2 * (padded[1:-3] + padded[3:-1]) + padded[:-4] + padded[4:]
        weights = self._counts + np.minimum(near // 4, 1024) + 1
        frequencies: Integers = floor + weights * (TOTAL - floor * len(weights)) // weights.sum()
        frequencies[weights.argmax()] += TOTAL - frequencies.sum()
        return frequencies

    def learn(self, tokens: NDArray[Any]) -> None:
        self._counts = self._counts * 3 // 4 + 1024 * np.bincount(
            tokens, minlength=len(self._counts)
        )


def _chunks(count: int) -> Iterator[slice]:
    start = 0
    while start < count:
        stop = min(count, start + min(16 + start // 32, 2**14))
        yield slice(start, stop)
        start = stop


def _split(values: Integers) -> tuple[NDArray[np.int32], bytes]:
    """A token for each magnitude's three leading bits. The signs and the other bits are raw."""
    places, tokens = np.flatnonzero(values), np.zeros(len(values), np.int32)
    sizes = abs(values := values[places])
    tokens[places] = own = np.searchsorted(_BASES, sizes, "right") - 1
    planes: list[Any] = [values < 0, *((sizes[having] >> bit) & 1 for bit, having in _planes(own))]
    return tokens, b"".join(np.packbits(plane).tobytes() for plane in planes)


def _planes(tokens: NDArray[Any]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each raw bit from the lowest, and who has it."""
    having = np.flatnonzero(tokens >= 8)
    for bit in range(int(_WIDTHS[tokens.max(initial=0)])):
        yield bit, (having := having[tokens[having] >= 8 + 4 * bit])
