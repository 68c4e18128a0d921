"""What a back end must write, and the three operations that the algorithms rest on.

Everything else that a back end may override has a default, and is in `_hooks.py`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from math import prod
from typing import Any, Protocol, Self

from numpy.typing import DTypeLike, NDArray

from ._hooks import Array as Array
from ._hooks import Hooks


class BackendUnavailableError(RuntimeError):
    """The library or the device that was asked for is missing."""


class Backend(Hooks, Protocol):
    """An array library on one device. Subclass it and write the abstract methods.

    The algorithms rest on `mode_product`, `svd` and `polar`. Matrices may carry leading axes,
    which count independent problems. Arrays may be immutable, and no method here changes its
    arguments.

    Parameters
    ----------
    device : optional
        Where the arrays lie, in the library's own terms or as text such as "cuda:0".

    Attributes
    ----------
    name : str
        What `backend=` calls it.
    device : str
        "cpu" for the host's memory, and any other name for a device.
    """

    name: str
    device: str = "cpu"

    @abstractmethod
    def __init__(self, device: Any = None) -> None:
        """Bind to `device`, or raise `BackendUnavailableError`."""

    # Recognising, moving and making arrays.

    @classmethod
    @abstractmethod
    def owning(cls, array: object) -> Self | None:
        """The back end on the device of `array`, or None if it is another library's array."""

    @abstractmethod
    def asarray(self, array: Array, dtype: DTypeLike) -> Array:
        """A NumPy array or one of ours, on this device with this dtype. Copies only if it must."""

    @abstractmethod
    def to_numpy(self, array: Array) -> NDArray[Any]:
        """The values on the host."""

    @abstractmethod
    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        """A new array of zeros."""

    @abstractmethod
    def contiguous(self, array: Array) -> Array:
        """The array in C order. Copies only if it must."""

    @abstractmethod
    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array:
        """The arrays, joined along an axis."""

    @abstractmethod
    def where(self, condition: Array, chosen: Array, otherwise: Array) -> Array:
        """Entries of `chosen` where `condition` holds, and of `otherwise` elsewhere."""

    # Two factorisations that stand in for the SVD where they are accurate enough.

    @abstractmethod
    def eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        """All eigenvalues of a Hermitian matrix, descending, and the first `count` vectors."""

    @abstractmethod
    def qr(self, matrix: Array) -> tuple[Array, Array]:
        """The thin QR decomposition (Q, R)."""

    # The three that the algorithms rest on. Only the SVD has no default.

    def mode_product(self, tensor: Array, matrix: Array, mode: int) -> Array:
        """The product tensor ×_mode matrix.

        A permuted array is a C-ordered one with its modes renamed, and a C-ordered one is a
        stack of n × right matrices, so a dense tensor is never copied.

        Parameters
        ----------
        tensor : array
            Of size n along `mode`.
        matrix : array, k × n
            Any leading axes are those of the tensor too.
        mode : int
            An axis of the tensor, with the leading ones counted.

        Returns
        -------
        array
            Of size k along `mode`, and laid out in memory as the tensor is.
        """
        lead = matrix.ndim - 2
        axes = self.memory_order(tensor, lead)
        stored = self.contiguous(self.permute(tensor, axes))
        at = axes.index(mode)
        before, size, after = stored.shape[:at], stored.shape[at], stored.shape[at + 1 :]
        stack = stored.reshape((*before[:lead], prod(before[lead:]), size, prod(after)))
        product = self.stack_product(stack, matrix).reshape((*before, matrix.shape[-2], *after))
        return self.permute(product, [axes.index(axis) for axis in range(len(axes))])

    @abstractmethod
    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The thin SVD (U, σ, Vᴴ), with σ descending. It is HOOI's update."""

    def polar(self, matrix: Array) -> Array:
        """The orthonormal polar factor UVᴴ of a matrix that is not wide. It is ASI's update."""
        left, _, right = self.svd(matrix)
        return left @ right
