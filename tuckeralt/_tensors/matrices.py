"""A small matrix and an unfolding of the big tensor, behind the same four operations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, cast

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import adjoint, fibres, transpose, unfold
from .base import Reduction, Tensor
from .blocks import Region
from .memory import MIN_BLOCK, InMemory


class Matrix(Protocol):
    """A matrix X. Its short side S is X itself if it is wide, and Xᵀ if it is tall."""

    @property
    def backend(self) -> Backend: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def gram(self) -> Array:
        """S Sᴴ."""

    def square_factor(self) -> Array:
        """A square L with L Lᴴ = S Sᴴ, computed without squaring."""

    def times(self, right: Array) -> Array:
        """X @ right."""

    def projected(self, basis: Array) -> Array:
        """basisᴴ @ X."""


def is_tall(matrix: Matrix) -> bool:
    return matrix.shape[0] > matrix.shape[1]


class Small:
    def __init__(self, backend: Backend, array: Array) -> None:
        self.backend, self.array = backend, array
        self.shape: tuple[int, int] = array.shape[-2], array.shape[-1]
        self._gram: Array = None

    def gram(self) -> Array:
        if self._gram is None:
            self._gram = self.backend.gram(self._short_side())
        return self._gram

    def gram_times(self, basis: Array) -> Array:
        """X Xᴴ @ basis, as X (Xᴴ basis) unless X Xᴴ has been formed for another reason."""
        if self._gram is None or is_tall(self):
            return self.times(self.adjoint_times(basis))
        return self.backend.matmul(self._gram, basis)

    def captured(self, basis: Array) -> Array:
        """‖basisᴴ X‖²."""
        if self._gram is None or is_tall(self):
            return self.backend.squared_norm(self.projected(basis), basis.ndim - 2)
        return self.backend.inner_product(basis, self.gram_times(basis))

    def left_out(self, basis: Array) -> Array:
        """‖X − basis basisᴴ X‖²."""
        rest = self.array - basis @ self.projected(basis)
        return self.backend.inner_product(rest, rest)

    def adjoint(self) -> Small:
        return Small(self.backend, adjoint(self.array))

    def square_factor(self) -> Array:
        return _square_factor(self.backend, self._short_side())

    def times(self, right: Array) -> Array:
        return self.backend.matmul(self.array, right)

    def projected(self, basis: Array) -> Array:
        return self.backend.overlap(basis, self.array)

    def adjoint_times(self, basis: Array) -> Array:
        """Xᴴ @ basis."""
        return self.backend.overlap(self.array, basis)

    def _short_side(self) -> Array:
        return transpose(self.array) if is_tall(self) else self.array


@dataclass(frozen=True)
class Unfolding:
    """The unfolding of a tensor along a mode. It is never formed, except block by block."""

    tensor: Tensor
    mode: int
    coarse: bool = False
    """Whether single precision will do for its Gram matrix."""

    @property
    def backend(self) -> Backend:
        return self.tensor.backend

    @property
    def shape(self) -> tuple[int, int]:
        rows = self.tensor.shape[self.mode]
        return rows, self.tensor.size // rows

    def gram(self) -> Array:
        reduction = Reduction(
            partial(_block_gram, self._rows()), whole=self._rows(), entries=min(self.shape) ** 2
        )
        if self.coarse:
            single = np.complex64 if self.tensor.dtype.kind == "c" else np.float32
            of_block = partial(_coarse_gram, self._rows(), single)
            gram = self.tensor.reduce(
                replace(reduction, of_block=of_block, dtype=single, combine=_quiet_sum)
            )
            if 1e-20 < self.backend.to_numpy(self.backend.peak(gram)) < 1e30:  # in single's range
                return self.backend.asarray(gram, self.tensor.dtype)
        return self.tensor.reduce(reduction)

    def square_factor(self) -> Array:
        of_block = partial(_block_factor, self._rows())
        entries = 2 * min(self.shape) ** 2
        return self.tensor.reduce(Reduction(of_block, joint_factor, self._rows(), entries))

    def times(self, right: Array) -> Array:
        others = [self.tensor.shape[mode] for mode in self._others()]
        of_block = partial(_block_product, self.mode, right.reshape((*others, -1)))
        bands = self.tensor.reduce(Reduction(of_block, _add_bands))
        return self.backend.concatenate([bands[start] for start in sorted(bands)], 0)

    def projected(self, basis: Array) -> Array:
        product = self.tensor.times(adjoint(basis), self.mode)
        return unfold(self.backend, product.array(), [self.mode])

    def _others(self) -> list[int]:
        return [mode for mode in range(len(self.tensor.shape)) if mode != self.mode]

    def _rows(self) -> list[int]:
        return self._others() if is_tall(self) else [self.mode]


def unfolding(tensor: Tensor, mode: int) -> Matrix:
    """The unfolding of a tensor, or of each tensor of a batch."""
    if own := tensor.unfolded(mode):
        return cast(Small, own)
    if tensor.lead or (isinstance(tensor, InMemory) and tensor.size <= MIN_BLOCK):
        return Small(tensor.backend, fibres(tensor.backend, tensor.array(), mode, tensor.lead))
    return Unfolding(tensor, mode)


def _square_factor(backend: Backend, matrix: Array) -> Array:
    return transpose(backend.triangle(transpose(matrix)))


def _short_side(rows: list[int], backend: Backend, block: Array) -> Array:
    return fibres(backend, block, rows[0]) if len(rows) == 1 else unfold(backend, block, rows)


def _block_gram(rows: list[int], backend: Backend, block: Array, _: Region) -> Array:
    return backend.gram(_short_side(rows, backend, block))


def _coarse_gram(
    rows: list[int], single: Any, backend: Backend, block: Array, region: Region
) -> Array:
    with np.errstate(all="ignore"):  # the sum will tell
        return _block_gram(rows, backend, backend.asarray(block, single), region)


def _quiet_sum(_: Backend, first: Array, second: Array) -> Array:
    with np.errstate(all="ignore"):
        return first + second


def _block_factor(rows: list[int], backend: Backend, block: Array, _: Region) -> Array:
    return _square_factor(backend, _short_side(rows, backend, block))


def joint_factor(backend: Backend, first: Array, second: Array) -> Array:
    return _square_factor(backend, backend.concatenate([first, second], -1))


def _block_product(mode: int, right: Array, backend: Backend, block: Array, region: Region) -> Any:
    part = right[region[:mode] + region[mode + 1 :]].reshape((-1, right.shape[-1]))
    return {region[mode].start: backend.matmul(unfold(backend, block, [mode]), part)}


def _add_bands(_: Backend, first: dict[int, Array], second: dict[int, Array]) -> Any:
    both = {start: first[start] + second[start] for start in first.keys() & second.keys()}
    return first | second | both
