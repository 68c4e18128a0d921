"""Small pieces of linear algebra over the back-end protocol. All carry leading axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tuckeralt_backends import Array, Backend

from .items import any_of, by_kind

Factors = dict[int, Array]
"""A matrix for each of some modes."""


@cache
def epsilon(dtype: Any) -> float:
    """The machine epsilon of a real or complex dtype."""
    return float(np.finfo(dtype).eps)


@cache
def single(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 for a real dtype, and complex64 for a complex one."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


@cache
def double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float64 for a real dtype, and complex128 for a complex one."""
    return np.result_type(dtype, np.float64)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def unfold(backend: Backend, array: Array, rows: Sequence[int], lead: int = 0) -> Array:
    """The matrix whose rows run over the modes `rows`, and whose columns over the others."""
    axes, shape = _layout(tuple(array.shape), tuple(rows), tuple(range(array.ndim)), lead)
    return backend.permute(array, axes).reshape(shape)


def fibres(backend: Backend, array: Array, mode: int, lead: int = 0) -> Array:
    """The unfolding along `mode`, with its columns in whichever order is cheapest."""
    axes, shape = _layout(
        tuple(array.shape), (mode,), tuple(backend.memory_order(array, lead)), lead
    )
    return backend.permute(array, axes).reshape(shape)


@lru_cache(1024)
def _layout(
    shape: tuple[int, ...], rows: tuple[int, ...], order: tuple[int, ...], lead: int
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    columns = [mode for mode in order[lead:] if mode not in rows]
    sizes = [prod(shape[mode] for mode in side) for side in (rows, columns)]
    return (*range(lead), *rows, *columns), (*shape[:lead], *sizes)


def dot(backend: Backend, left: Array, right: Array) -> Array:
    """Re ⟨left, right⟩ over all axes, in double precision."""
    return backend.inner_product(left.reshape((-1, 1)), right.reshape((-1, 1)))


def multiply(backend: Backend, array: Array, matrices: Mapping[int, Array]) -> Array:
    """array ×_mode matrix for each mode, in the order that keeps the products smallest."""
    for mode in sorted(matrices, key=lambda m: matrices[m].shape[-2] / max(array.shape[m], 1)):
        array = backend.mode_product(array, matrices[mode], mode)
    return array


def dense(backend: Backend, array: Array) -> Array:
    """The array without gaps in memory, its axes still in the order that they lie in."""
    axes = backend.memory_order(array)
    stored = backend.contiguous(backend.permute(array, axes))
    return backend.permute(stored, [axes.index(axis) for axis in range(len(axes))])


def times_power_of_two(backend: Backend, array: Array, exponent: Any) -> Array:
    """array · 2^exponent, exactly. An array of exponents runs along the leading axes."""
    if not any_of(exponent):
        return array
    for half in exponent // 2, exponent - exponent // 2:  # the factor itself may overflow
        factor = np.ldexp(1.0, half).reshape(*np.shape(half), *[1] * (array.ndim - np.ndim(half)))
        array = array * backend.asarray(factor, np.finfo(backend.dtype(array)).dtype)
    return array


def phases(backend: Backend, values: Array) -> Array:
    """values / |values|, and 1 where they vanish."""
    vanishing = abs(values) < float(np.finfo(backend.dtype(values)).tiny)
    values = backend.where(vanishing, values * 0 + 1, values)
    return values / abs(values)


def positive_qr(backend: Backend, matrix: Array) -> Array:
    """The Q of the thin QR decomposition whose R has a positive diagonal."""
    basis = backend.orthonormal(matrix)
    return basis * phases(backend, (basis.conj() * matrix).sum(-2))[..., None, :]


def aligned(backend: Backend, basis: Array, target: Array) -> Array:
    """The orthonormal basis of span(basis) that is nearest to `target`."""
    return basis @ backend.polar(adjoint(basis) @ target)


def left_singular(backend: Backend, matrix: Array) -> tuple[Array, Array]:
    """The U and σ of the thin SVD of a matrix, or of each of a batch.

    A GPU library loops over the SVDs of a batch. So those come from Gram matrices in double
    precision, and only an item whose σ² that leaves with less than half its digits takes the SVD.
    """
    if matrix.ndim == 2:
        return backend.svd(matrix)[:2]
    dtype = backend.dtype(matrix)
    count, wide = min(matrix.shape[-2:]), np.result_type(dtype, np.float64)
    squares, vectors = backend.eigh(backend.gram(backend.asarray(matrix, wide)), count)
    largest, least = backend.read_scalars([squares[..., 0], squares[..., count - 1]])
    values = backend.asarray(abs(squares[..., :count]) ** 0.5, np.finfo(dtype).dtype)
    from_gram = backend.asarray(vectors, dtype), values
    vectors, values = by_kind(
        backend,
        least < epsilon(wide) ** 0.5 * largest,
        lambda pick, hard: backend.svd(pick(matrix))[:2] if hard else [*map(pick, from_gram)],
    )
    return vectors, values


def completed(backend: Backend, columns: Array, rank: int, spare: Array | None = None) -> Array:
    """`rank` orthonormal columns that begin with the span of `columns`, then draw on `spare`."""
    *batch_shape, size, known = columns.shape
    if known < rank:
        if spare is None:
            spare = gaussian(
                backend,
                np.random.default_rng(0),
                (*batch_shape, size, rank),
                backend.dtype(columns),
            )
        columns = backend.concatenate([columns, spare[..., known:rank]], -1)
    return backend.orthonormal(columns)


def gaussian(
    backend: Backend, rng: np.random.Generator, shape: Sequence[int], dtype: DTypeLike
) -> Array:
    """Standard normal entries, drawn on the host so that every back end gets the same."""
    draw: Any = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        draw = draw + 1j * rng.standard_normal(shape)
    return backend.asarray(draw, dtype)


def in_common_bases(
    backend: Backend, first: tuple[Array, Factors], second: tuple[Array, Factors]
) -> tuple[Array, Array]:
    """The cores of two models in orthonormal bases that hold the factors of both.

    Their difference then loses no digits to cancellation, as one of inner products would.
    """
    left, right = Factors(), Factors()
    for mode, factor in first[1].items():
        R = backend.triangle(backend.concatenate([factor, second[1][mode]], -1))
        left[mode], right[mode] = R[..., : factor.shape[-1]], R[..., factor.shape[-1] :]
    return multiply(backend, first[0], left), multiply(backend, second[0], right)
