"""All that the author of a back end must write. Matrices may carry leading axes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeAlias

from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = Any
"""An array of some back end. The algorithms use its arithmetic, comparisons, `@`, `abs`, slices,
integer arrays as indices, `shape`, `ndim`, `real`, `reshape`, `conj`, `swapaxes`, `sum` and
`argmax`."""


class Required(Protocol):
    name: str
    device: str = "cpu"

    @abstractmethod
    def __init__(self, device: Any = None) -> None:
        """Bind to `device`, or raise `BackendUnavailableError`."""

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

    @abstractmethod
    def eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        """All eigenvalues of a Hermitian matrix, descending, and its first `count` eigenvectors."""

    @abstractmethod
    def qr(self, matrix: Array) -> tuple[Array, Array]:
        """The thin Q and R. The columns of Q are orthonormal even if the rank is deficient."""

    @abstractmethod
    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The U, the descending singular values and the Vᴴ of the thin SVD."""
