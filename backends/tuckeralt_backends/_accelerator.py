"""What back ends on a GPU share. There products are cheap, and solvers and waits are not."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, wraps
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._cpu.threads import Outcome
from ._items import by_kind
from ._protocol import Array, Backend
from ._rescue import Method
from ._sparse import Pattern

CHUNK = 2**14  # items: cuSOLVER's batched solvers have failed on twice as many
CONDITION = 1e6  # up to here, the polar factor comes from products
DRIFT = 0.25  # of ‖QᴴQ − I‖²: below, a second Cholesky-QR leaves only rounding
UNITARY = 1e-26  # of ‖UᴴU − I‖², for each entry

_hopes = threading.local()
Fast = Callable[[Array], tuple[Array, Array]]
"""Gives a result and, for each matrix, a doubt. The result holds where that is below 1."""


def in_chunks(solver: Method) -> Method:
    """Decorates a solver that gives a tuple, so that it takes a large batch part by part."""

    @wraps(solver)
    def solve(backend: Backend, matrix: Array, *rest: Any, **named: Any) -> Any:
        if matrix.ndim < 3 or matrix.shape[0] <= CHUNK:
            return solver(backend, matrix, *rest, **named)
        chunks = (matrix[first : first + CHUNK] for first in range(0, matrix.shape[0], CHUNK))
        parts = [solver(backend, chunk, *rest, **named) for chunk in chunks]
        return tuple(backend.concatenate(pieces, 0) for pieces in zip(*parts, strict=True))

    return cast(Method, solve)


def transfer_dtype(given: DTypeLike, wanted: DTypeLike) -> np.dtype[Any]:
    """The dtype in which host data goes to a device: its own if that is narrower."""
    given, wanted = np.dtype(given), np.dtype(wanted)
    is_standard = given.kind in "biufc" and given.isbuiltin != 2  # unlike bfloat16
    return given.newbyteorder("=") if is_standard and given.itemsize < wanted.itemsize else wanted


class Accelerator(Backend):
    """On the CPU it keeps the defaults."""

    @abstractmethod
    def _cholesky_qr(self, matrix: Array) -> tuple[Array, Array, Array]:
        """X L⁻ᴴ, L and XᴴX, which is L Lᴴ. It neither waits nor checks."""

    @abstractmethod
    def _scattered(self, array: Array, rows: Array, values: Array) -> Array:
        """As `added_at`, for rows that may repeat."""

    def _joined(self, arrays: Sequence[Array], axis: int, dtype: DTypeLike) -> Array:
        return self.asarray(self.concatenate(arrays, axis), dtype)

    def _upload(self, slab: NDArray[Any], dtype: DTypeLike) -> Callable[[], Array]:
        """Begin to send a slab, whose axes are in memory order. What it returns waits for it."""
        array = self.asarray(slab, dtype)
        return lambda: array

    def inner_products(self, *matrices: Array) -> Callable[[int, int], Array]:
        if self.device == "cpu":
            return super().inner_products(*matrices)
        wide = np.result_type(self.dtype(matrices[0]), np.float64)
        rows = self._joined([matrix[..., None, :, :] for matrix in matrices], -3, wide)
        table = self.gram(rows.reshape((*rows.shape[:-2], -1))).real
        return lambda i, j: table[..., i, j]

    def sparse_product(self, pattern: Pattern, weights: Array, dense: Array) -> Array:
        if self.device == "cpu":
            return super().sparse_product(pattern, weights, dense)
        if not pattern.kept:
            pattern.kept[0] = [self.asarray(x, np.int64) for x in (pattern.rows(), pattern.columns)]
        (rows, columns), dtype = pattern.kept[0], self.dtype(dense)
        out = self.zeros((pattern.height, weights.shape[1], dense.shape[1]), dtype)
        step = 1 + self.block_bytes // (dtype.itemsize * weights.shape[1] * dense.shape[1])
        for part in (slice(first, first + step) for first in range(0, weights.shape[0], step)):
            terms = weights[part, :, None] * dense[columns[part]][:, None, :]
            out = self._scattered(out, rows[part], terms)
        return out

    def orthonormal(self, matrix: Array) -> Array:
        # One Householder QR does not wait. But on a batch, the libraries loop over the items.
        if self.device == "cpu" or (matrix.ndim == 2 and _doubts() is None):
            return super().orthonormal(matrix)
        return self._checked(matrix, lambda wide: self._basis(wide)[:2], super().orthonormal)

    def polar(self, matrix: Array) -> Array:
        if self.device == "cpu" or (matrix.ndim == 2 and _doubts() is None):
            return super().polar(matrix)
        return self._checked(matrix, self._polar, super().polar)

    def attempt(self, work: Callable[[], Outcome]) -> Outcome | None:
        _hopes.doubts = []
        try:
            return work()
        except FloatingPointError:
            return None
        finally:
            _hopes.doubts = None

    def read_scalars(self, values: Sequence[Array]) -> NDArray[np.float64]:
        if not (doubts := _doubts()):
            return super().read_scalars(values)
        doubt = self.zeros(values[0].shape, np.float64) + sum(doubts[1:], doubts[0])
        doubts.clear()
        if not np.all((host := super().read_scalars([*values, doubt]))[-1] < 1):
            raise FloatingPointError("a matrix is too ill-conditioned for products")
        return host[:-1]

    def uploaded(self, slabs: Iterable[NDArray[Any]], dtype: DTypeLike) -> Iterator[Array]:
        """Each slab travels while the one before it is in use."""
        if self.device == "cpu":
            yield from super().uploaded(slabs, dtype)
            return
        coming = []
        for slab in slabs:
            order = np.argsort([-abs(step) for step in slab.strides], kind="stable")
            arrive = self._upload(slab.transpose(order), transfer_dtype(slab.dtype, dtype))
            coming.append((arrive, np.argsort(order).tolist()))
            if len(coming) > 1:
                arrive, axes = coming.pop(0)
                yield self.permute(self.asarray(arrive(), dtype), axes)
        yield from (self.permute(self.asarray(arrive(), dtype), axes) for arrive, axes in coming)

    def _checked(self, matrix: Array, fast: Fast, accurate: Callable[[Array], Array]) -> Array:
        dtype = self.dtype(matrix)
        if matrix.shape[-2] < matrix.shape[-1]:
            return accurate(matrix)
        result, doubt = fast(self.asarray(matrix, np.result_type(dtype, np.float64)))
        result = self.asarray(result, dtype)
        if (doubts := _doubts()) is not None:
            doubts.append(self.peak(doubt) if doubt.ndim else doubt)
            return result
        failed = ~(self.to_numpy(doubt) < 1)
        return by_kind(
            self, failed, lambda pick, odd: [accurate(pick(matrix)) if odd else pick(result)]
        )[0]

    def _basis(self, matrix: Array) -> tuple[Array, Array, Array, Array]:
        """Cholesky-QR, twice: the basis, the doubt, and the two triangles."""
        rough, first, _ = self._cholesky_qr(matrix)
        basis, second, squares = self._cholesky_qr(rough)
        return basis, self._drift(squares) / DRIFT, first, second

    def _polar(self, matrix: Array) -> tuple[Array, Array]:
        """That basis times the polar factor of its triangle, by Newton–Schulz steps."""
        basis, doubt, first, second = self._basis(matrix)
        turn = _adjoint(first @ second)
        turn = turn * (self.inner_product(turn, turn) ** -0.5)[..., None, None]
        weights, scale = _newton_schulz()
        for weight in weights:
            turn = self.less_product(turn, turn, _adjoint(turn) @ turn, weight)
        turn = turn * scale
        drift = self._drift(_adjoint(turn) @ turn) / (UNITARY * turn.shape[-1] ** 2)
        return basis @ turn, doubt + drift

    def _drift(self, squares: Array) -> Array:
        difference = squares - self._identity(squares.shape[-1])
        return self.inner_product(difference, difference)

    def _identity(self, size: int) -> Array:
        kept = vars(self).setdefault("_identities", {})  # an upload would wait for the device
        if size not in kept:
            kept[size] = self.asarray(np.eye(size), np.float64)
        return kept[size]


def _doubts() -> list[Array] | None:
    return getattr(_hopes, "doubts", None)


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


@cache
def _newton_schulz() -> tuple[list[float], float]:
    """Weights w of steps X − w X XᴴX, and a last scale, that take each σ in [1/CONDITION, 1] to 1.

    A step is σ → s σ (3 − s²σ²) / 2, with the s of Chen and Chow (2014). That s is capped, since
    a step that sent the largest σ near zero would cost it its digits.
    """
    weights, scale, least = [], 1.0, 1 / CONDITION
    while least < 1 - 1e-15:
        stretch = min(1.7, (3 / (1 + least + least**2)) ** 0.5)
        weights.append((stretch * scale) ** 2 / 3)
        scale, least = 1.5 * stretch * scale, stretch * least * (3 - (stretch * least) ** 2) / 2
    return weights, scale
