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
    """The library or the device that was asked for is missing.

    Examples
    --------
    >>> from tuckeralt_backends import get_backend
    >>> try:
    ...     get_backend("numpy", "cuda")
    ... except BackendUnavailableError as error:
    ...     print(error)
    NumPy runs on 'cpu' only, not 'cuda'. A GPU needs 'torch' or 'cupy'.
    """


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

    Examples
    --------
    >>> from tuckeralt_backends import get_backend
    >>> backend = get_backend("numpy")
    >>> tensor, matrix = backend.zeros((4, 5, 6), float), backend.zeros((2, 5), float)
    >>> backend.mode_product(tensor, matrix, 1).shape
    (4, 2, 6)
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
        """The eigendecomposition of a Hermitian matrix.

        Parameters
        ----------
        matrix : array, n × n
        count : int
            How many eigenvectors are wanted.

        Returns
        -------
        values : array, n
            All the eigenvalues, descending.
        vectors : array, n × count
            The eigenvectors of the first `count`.
        """

    @abstractmethod
    def qr(self, matrix: Array) -> tuple[Array, Array]:
        """The thin QR decomposition.

        Parameters
        ----------
        matrix : array, m × n

        Returns
        -------
        Q : array, m × min(m, n)
            Its columns are orthonormal even if the matrix is rank-deficient.
        R : array, min(m, n) × n
        """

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
        batch_axes = matrix.ndim - 2
        axes = self.memory_order(tensor, batch_axes)
        stored = self.contiguous(self.permute(tensor, axes))
        at = axes.index(mode)
        before, size, after = stored.shape[:at], stored.shape[at], stored.shape[at + 1 :]
        stack = stored.reshape((*before[:batch_axes], prod(before[batch_axes:]), size, prod(after)))
        product = self.stack_product(stack, matrix).reshape((*before, matrix.shape[-2], *after))
        return self.permute(product, [axes.index(axis) for axis in range(len(axes))])

    @abstractmethod
    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The thin singular value decomposition. It is HOOI's update.

        Parameters
        ----------
        matrix : array, m × n

        Returns
        -------
        U : array, m × min(m, n)
        values : array, min(m, n)
            The singular values, descending.
        Vh : array, min(m, n) × n
        """

    def polar(self, matrix: Array) -> Array:
        """The orthonormal factor of the polar decomposition. It is ASI's update.

        Parameters
        ----------
        matrix : array, m × n
            With m ≥ n.

        Returns
        -------
        array, m × n
            U Vᴴ, for the U and V of the thin SVD.
        """
        left, _, right = self.svd(matrix)
        return left @ right
