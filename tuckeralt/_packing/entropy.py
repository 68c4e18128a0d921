"""Entropy coding of runs of integers whose spread changes slowly. docs/packing.md defines the bits.

The probabilities are built in integer arithmetic, and add up to exactly the coder's 2²⁴. So the
library has nothing to round, on any platform and in any version.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.extras import require
from .._saving import npy
from .._tensors.budget import format_bytes

Integers = NDArray[np.int64]
TOTAL = 2**24
UNIFORM_MASS = 2**14  # of the total, shared evenly, so that no token has a probability of 0 or 1
INTEGERS_PER_BYTE = 12_000  # at most, for that reason, apart from zeros at the very end
FREE_INTEGERS = 2**24  # those zeros cost nothing, so even the shortest file may hold so many
MOST_TOKENS = 244  # for magnitudes below 2⁶²
LONGEST_CHUNK = 2**14  # tokens that are coded with one set of frequencies
WORKING_COPIES = 3  # of the integers as int64, which decoding holds at once at the least
CHECKSUM_BLOCK = 2**18  # integers that are laid out at a time, to bound the memory of the check
_WIDTHS = np.maximum(np.arange(MOST_TOKENS) // 4 - 1, 0)
_BASES = np.where(_WIDTHS > 0, (4 + np.arange(MOST_TOKENS) % 4) << _WIDTHS, np.arange(MOST_TOKENS))
_CRC_POLYNOMIAL = 0xEDB88320  # of CRC-32, with x⁰ in the highest bit


class TooLargeError(ValueError):
    """A header claims more than the memory can hold."""


class Coded(NamedTuple):
    """Some runs, as they are stored."""

    tokens: int
    """The size of the alphabet."""
    words: bytes
    raw: bytes


class SparseRun(NamedTuple):
    """A run that is known by its nonzeros, so that its memory is bounded by the file's size."""

    length: int
    places: NDArray[np.intp]
    values: Integers

    def dense(self) -> Integers:
        """All the integers of the run."""
        integers = np.zeros(self.length, np.int64)
        integers[self.places] = self.values
        return integers


def encoded(runs: Sequence[Integers], unsigned: int = 0) -> Coded:
    """Code the runs. The first `unsigned` of them hold no negative integer, and get no signs."""
    stream = require("constriction", "pack").stream
    tokens, raw = zip(*(_split(run, i >= unsigned) for i, run in enumerate(runs)), strict=True)
    size = 1 + max(int(run.max(initial=1)) for run in tokens)
    coder = stream.stack.AnsCoder()
    for run in reversed(tokens):  # the coder is a stack
        steps, model = [], _AdaptiveModel(size)
        for chunk in _chunks(len(run)):
            steps.append((run[chunk], model.frequencies()))
            model.update(run[chunk])
        for chunk, frequencies in reversed(steps):
            coder.encode_reverse(chunk, stream.model.Categorical(frequencies / TOTAL, perfect=True))
    return Coded(size, coder.get_compressed().astype("<u4").tobytes(), b"".join(raw))


def estimated_bits(values: Integers, length: int) -> float:
    """About what a run of `length` costs, if it holds these values and otherwise zeros."""
    counts = np.bincount(_tokens(abs(values)), minlength=1)
    counts[0] += length - len(values)
    used, raw = counts[counts > 0], counts[1:] @ (1 + _WIDTHS[1 : len(counts)])
    return float(used @ np.log2(length / used) + raw)


def decoded(
    coded: Coded, counts: Sequence[int], expected: int, unsigned: int = 0
) -> list[SparseRun]:
    """Runs of these lengths, which must use all that is stored and have the `expected` checksum."""
    if len(coded.words) % 4 or not 2 <= coded.tokens <= MOST_TOKENS:
        raise ValueError("its header holds an impossible value")
    if sum(counts) > max(FREE_INTEGERS, INTEGERS_PER_BYTE * (len(coded.words) + 8)):
        raise ValueError("its header claims more than a file of its size can hold")
    # A few bytes can hold many equal integers, so memory is checked before any is decoded.
    check_memory((WORKING_COPIES, sum(counts)), np.int64)
    decoder = Decoder(coded)
    runs = [decoder.sparse_run(count, i >= unsigned) for i, count in enumerate(counts)]
    if not decoder.is_exhausted or checksum(runs) != expected:
        raise ValueError("it does not decode to the integers that were written")
    return runs


def check_memory(shape: Sequence[int], dtype: type) -> None:
    """Raise `TooLargeError` if an array that a header claims would not fit in memory."""
    try:
        npy.check_fits_in_memory(shape, np.dtype(dtype))
    except ValueError:
        size = format_bytes(prod(shape) * np.dtype(dtype).itemsize)
        raise TooLargeError(f"decoding it would take {size} of memory, more than is free") from None


class Decoder:
    """Reads the runs in order. The work follows what the bytes hold, not the lengths asked for."""

    def __init__(self, coded: Coded) -> None:
        self._stream, self._size = require("constriction", "pack").stream, coded.tokens
        self._coder = self._stream.stack.AnsCoder(
            np.frombuffer(coded.words, "<u4").astype(np.uint32)
        )
        self._raw = np.frombuffer(coded.raw, np.uint8)

    def run(self, count: int, signed: bool = True) -> Integers:
        """The next `count` integers."""
        return self.sparse_run(count, signed).dense()

    def sparse_run(self, count: int, signed: bool = True) -> SparseRun:
        """The next `count` integers, without their zeros."""
        places, tokens = self._nonzero_tokens(count, 8 * len(self._raw) if signed else count)
        sizes, signs = _BASES[tokens], (1 - 2 * self._plane(len(places)) if signed else 1)
        for bit, having in _planes(tokens):
            sizes[having] += self._plane(len(having)) << bit
        return SparseRun(count, places, signs * sizes)

    @property
    def is_exhausted(self) -> bool:
        """Whether every word and every raw bit has been read."""
        return bool(self._coder.is_empty()) and not len(self._raw)

    def _nonzero_tokens(self, count: int, most: int) -> tuple[NDArray[np.intp], NDArray[np.uint8]]:
        places, nonzeros = [np.empty(0, np.intp)], [np.empty(0, np.uint8)]
        model = _AdaptiveModel(self._size)
        for chunk in _chunks(count):
            state, counts = self._coder.pos(), model.counts
            categorical = self._stream.model.Categorical(model.frequencies() / TOTAL, perfect=True)
            tokens = self._coder.decode(categorical, chunk.stop - chunk.start)
            model.update(tokens)
            found = np.flatnonzero(tokens != 0)
            places.append(chunk.start + found)
            nonzeros.append(tokens[found].astype(np.uint8))
            if (most := most - len(found)) < 0:
                raise ValueError("its raw bits end too soon")
            # An empty coder gives zeros for ever. Once a chunk of them changes neither the coder
            # nor the model, every later chunk is the same.
            stationary = len(tokens) == LONGEST_CHUNK and np.array_equal(counts, model.counts)
            if stationary and not len(found) and state == self._coder.pos():
                break
        return np.concatenate(places), np.concatenate(nonzeros)

    def _plane(self, count: int) -> Integers:
        if (size := -(-count // 8)) > len(self._raw):
            raise ValueError("its raw bits end too soon")
        plane, self._raw = self._raw[:size], self._raw[size:]
        return np.unpackbits(plane, count=count).astype(np.int64)


def checksum(runs: Sequence[Integers | SparseRun]) -> int:
    """The CRC-32 of all runs in order, as int64. Long stretches of zeros are not laid out."""
    crc = 0
    for run in runs:
        if not isinstance(run, SparseRun):
            crc = zlib.crc32(np.ascontiguousarray(run, "<i8").data, crc)
            continue
        done = first = 0
        while first < len(run.places):
            start = int(run.places[first])
            last = int(np.searchsorted(run.places, start + CHECKSUM_BLOCK))
            places = run.places[first:last] - start
            block = SparseRun(int(places[-1]) + 1, places, run.values[first:last]).dense()
            crc = zlib.crc32(block.astype("<i8", copy=False).data, _after_zeros(crc, start - done))
            done, first = start + len(block), last
        crc = _after_zeros(crc, run.length - done)
    return crc


def _after_zeros(crc: int, count: int) -> int:
    """The CRC-32 after `count` more zero integers, each of which multiplies its register by x⁶⁴."""
    register, power, bits = crc ^ 0xFFFFFFFF, 1 << 30, 64 * count
    while bits:
        if bits & 1:
            register = _polynomial_product(register, power)
        power, bits = _polynomial_product(power, power), bits >> 1
    return register ^ 0xFFFFFFFF


def _polynomial_product(left: int, right: int) -> int:
    """The product of two polynomials over GF(2), modulo that of CRC-32."""
    product = 0
    for bit in range(31, -1, -1):
        product ^= right * (left >> bit & 1)
        right = right >> 1 ^ _CRC_POLYNOMIAL * (right & 1)
    return product


class _AdaptiveModel:
    """Counts of the tokens so far, which fade by a quarter with each chunk."""

    def __init__(self, size: int) -> None:
        self.counts = np.full(size, 64, np.int64)

    def frequencies(self) -> Integers:
        floor = UNIFORM_MASS // len(self.counts)
        # A token that is rare so far borrows from its neighbours.
        near = np.convolve(self.counts, [1, 2, 0, 2, 1])[2:-2]
        weights = self.counts + np.minimum(near // 4, 1024) + 1
        frequencies: Integers = floor + weights * (TOTAL - floor * len(weights)) // weights.sum()
        frequencies[weights.argmax()] += TOTAL - frequencies.sum()
        return frequencies

    def update(self, tokens: NDArray[Any]) -> None:
        self.counts = self.counts * 3 // 4 + 1024 * np.bincount(tokens, minlength=len(self.counts))


def _chunks(count: int) -> Iterator[slice]:
    start = 0
    while start < count:
        stop = min(count, start + min(16 + start // 32, LONGEST_CHUNK))
        yield slice(start, stop)
        start = stop


def _tokens(sizes: Any) -> Any:
    """The token of each magnitude, which stands for its three leading bits."""
    return np.searchsorted(_BASES, sizes, "right") - 1


def _split(values: Integers, signed: bool) -> tuple[NDArray[np.int32], bytes]:
    """The tokens, and as raw bits the signs and what the tokens leave out."""
    places, tokens = np.flatnonzero(values), np.zeros(len(values), np.int32)
    sizes = abs(values := values[places])
    tokens[places] = own = _tokens(sizes)
    planes: list[Any] = [values < 0] if signed else []
    planes += [(sizes[having] >> bit) & 1 for bit, having in _planes(own)]
    return tokens, b"".join(np.packbits(plane).tobytes() for plane in planes)


def _planes(tokens: NDArray[Any]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each raw bit from the lowest, with the places of the integers that have it."""
    having = np.flatnonzero(tokens >= 8)
    for bit in range(int(_WIDTHS[tokens.max(initial=0)])):
        yield bit, (having := having[tokens[having] >= 8 + 4 * bit])
