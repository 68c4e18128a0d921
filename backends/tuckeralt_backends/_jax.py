"""JAX, operation by operation. It has run on the CPU only."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._accelerator import Accelerator, CsrProducts, in_chunks
from ._fallback import with_host_fallback
from ._numpy import NumpyBackend
from ._protocol import Array, Backend, BackendUnavailableError
from ._uploads import transfer_dtype

_OUR_PACKAGES = "tuckeralt", "tuckeralt_backends", "torch"  # which may wrap our calls


def _compiled(method: Any, *static: int) -> Any:
    return jax.jit(method, static_argnums=(0, *static))


class JaxBackend(Accelerator):
    name = "jax"

    def __init__(self, device: Any = None) -> None:
        if not isinstance(device, jax.Device):
            kind, _, index = str(device or "").partition(":")
            try:
                device = jax.local_devices(backend=kind or None)[int(index or 0)]
            except (RuntimeError, IndexError, ValueError) as error:
                raise BackendUnavailableError(
                    f"JAX finds no device {str(device)!r}. Install its plugin for that device."
                ) from error
        self._place, self.device = device, "cpu" if device.platform == "cpu" else str(device)
        # An array that is committed to one device is refused under a mesh, so results on the
        # default device stay uncommitted, as JAX's own new arrays are.
        self._commitment = None if device == jax.local_devices()[0] else device

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxBackend) and other._place == self._place

    def __hash__(self) -> int:
        return hash(self._place)

    @classmethod
    def owning(cls, array: object) -> Self | None:
        if isinstance(array, jax.core.Tracer):
            return cast(Self, _Traced())
        return cls(min(array.devices(), key=str)) if isinstance(array, jax.Array) else None

    def asarray(self, array: Array, dtype: DTypeLike) -> Array:
        with self.running():
            if isinstance(array, np.ndarray | np.generic):
                sent = dtype if self.device == "cpu" else transfer_dtype(array.dtype, dtype)
                array = np.array(array, sent)  # JAX would share the memory, and expect no change
            elif not isinstance(array, jax.Array):
                array = jnp.from_dlpack(array)
            elif isinstance(array, jax.core.Tracer) or _is_placed(array, self._place):
                return array.astype(np.dtype(dtype))
            elif not isinstance(array.sharding, jax.sharding.SingleDeviceSharding):
                array = _gathered(array)
            target = self._place if isinstance(array, jax.Array) else self._commitment
            return jax.device_put(array, target).astype(dtype)

    def to_numpy(self, array: Array) -> NDArray[Any]:
        _refuse_tracer(array)
        return np.asarray(array)

    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        return jnp.zeros(shape, np.dtype(dtype), device=self._commitment)

    def contiguous(self, array: Array) -> Array:
        return array

    def strides(self, array: Array) -> Sequence[int]:
        return range(array.ndim, 0, -1)

    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array:
        return jnp.concatenate(list(arrays), axis)

    def where(self, condition: Array, chosen: Array, otherwise: Array) -> Array:
        return jnp.where(condition, chosen, otherwise)

    # Compiled whole, these are one operation each, and need no temporary.
    mode_product = _compiled(Backend.mode_product, 3)
    squared_norm = _compiled(Accelerator.squared_norm, 2)
    inner_product, gram = _compiled(Backend.inner_product), _compiled(Backend.gram)

    def added_at(self, array: Array, index: Any, values: Array) -> Array:
        return array.at[index].add(values)

    def _sums_of_squares(self, runs: Array) -> Array:
        return (runs * runs.conj()).real.sum(-1)

    def _csr(self, starts: NDArray[Any], columns: NDArray[Any], width: int) -> CsrProducts:
        from jax.experimental.sparse import BCSR

        indices = [self.asarray(x, np.result_type(starts, columns)) for x in (columns, starts)]
        shape = len(starts) - 1, width
        return lambda rows, dense: [BCSR((row, *indices), shape=shape) @ dense for row in rows]

    def read_scalars(self, values: Sequence[Array]) -> NDArray[np.float64]:
        if self.device == "cpu":
            return np.array([self.to_numpy(value) for value in values], np.float64)
        return super().read_scalars(values)

    @in_chunks
    @with_host_fallback()
    def _svd(self, matrix: Array) -> Any:
        return self._finite(jnp.linalg.svd(matrix, full_matrices=False))

    @in_chunks
    @with_host_fallback()
    def _eigh(self, matrix: Array, count: int) -> Any:
        return self._finite(_descending_eigh(matrix, count))

    @with_host_fallback()
    def _qr(self, matrix: Array) -> Any:
        return self._finite(jnp.linalg.qr(matrix))

    @in_chunks
    def _cholesky_qr(self, matrix: Array) -> tuple[Array, Array, Array]:
        lower = jnp.linalg.cholesky(squares := matrix.mT.conj() @ matrix)
        solve = partial(jax.lax.linalg.triangular_solve, lower.mT.conj())
        return self._by_columns(solve, matrix, -2), lower, squares

    @in_chunks
    def _cholesky_solve(self, matrix: Array, right: Array) -> tuple[Array]:
        return (jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), right),)

    def _finite(self, parts: Any) -> Sequence[Array]:
        if self.device == "cpu" and not all(np.isfinite(np.asarray(p)).all() for p in parts):
            raise np.linalg.LinAlgError("the solver gave NaN")
        return tuple(parts)

    @contextmanager
    def running(self) -> Iterator[None]:
        with (
            _outside_any_mesh(),
            jax.default_device(self._place),
            jax.enable_x64(True),
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield

    def shortcut(self, array: Array) -> tuple[Backend, Array] | None:
        """JAX compiles each operation for each new shape, which takes longer than most calls."""
        is_plain = self.device == "cpu" and type(self) is JaxBackend
        return (NumpyBackend(), _gathered(array)) if is_plain else None

    def free_bytes(self) -> int:
        if stats := self._place.memory_stats():
            return int(stats["bytes_limit"] - stats["bytes_in_use"])
        return super().free_bytes()


class _Traced(JaxBackend):
    """Inside `jit`, `grad` or `vmap`, where the user's settings decide device and dtype."""

    mode_product = Backend.mode_product

    def asarray(self, array: Array, dtype: DTypeLike) -> Array:
        return jnp.asarray(array, jax.dtypes.canonicalize_dtype(np.dtype(dtype)))

    def running(self) -> Any:
        return jax.default_matmul_precision("highest")

    def shortcut(self, array: Array) -> None:
        _refuse_tracer(array)


@jax.jit(static_argnums=1)
def _descending_eigh(matrix: Array, count: int) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values[..., ::-1], vectors[..., ::-1][..., :count]


def _outside_any_mesh() -> AbstractContextManager[object]:
    """Under `jax.set_mesh`, an operation on one device's arrays would be refused."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))  # JAX 0.8 refuses None


def _is_placed(array: Array, device: Any) -> bool:
    is_plain = isinstance(array.sharding, jax.sharding.SingleDeviceSharding)
    return is_plain and array.devices() == {device}


def _gathered(array: Array) -> NDArray[Any]:
    """The whole array on the host, with a warning at the user's line if it was sharded."""
    if not array.is_fully_replicated:
        level, frame = 1, sys._getframe()
        while frame.f_back and frame.f_globals["__name__"].partition(".")[0] in _OUR_PACKAGES:
            level, frame = level + 1, frame.f_back
        warnings.warn(
            f"a JAX array of {array.nbytes:,} bytes is sharded over {len(array.devices())} "
            "devices, and is gathered on one of them. To do so without this warning, call "
            "jax.device_put(array, device) first.",
            stacklevel=level,
        )
    return np.asarray(array)


def _refuse_tracer(array: object) -> None:
    if isinstance(array, jax.core.Tracer):
        raise TypeError(
            "this call cannot run under jax.jit, grad or vmap, since it reads values to decide "
            "when to stop. Call it outside them. A result, and its to_tensor, inverse_transform "
            "and transform without a mask, work inside."
        )
