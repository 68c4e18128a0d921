"""The back-end protocol, and the operations that it builds from the others.

`_required.py` has what a back end must write, and `_fast_paths.py` what it may override for speed.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import prod
from typing import Any, Protocol

from ._fast_paths import FastPaths
from ._immutable import added_in_a_copy
from ._required import Array as Array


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


class Backend(FastPaths, Protocol):
    """An array library on one device. Subclass it and write the abstract methods.

    Those make and move arrays, and factorise small matrices by `eigh`, `qr` and `svd`. Every other
    method has a default, `mode_product` and `polar` among them. Matrices may carry leading axes,
    which count independent problems. Arrays may be immutable.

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

    def _converted_product(self, tensor: Array, matrix: Array, mode: int) -> Array:
        """`mode_product` in the dtype of `matrix`, to which the tensor's entries are converted."""
        return self.mode_product(self.asarray(tensor, self.dtype(matrix)), matrix, mode)

    def _projected(self, tensor: Array, bases: dict[int, Array], modes: Iterable[int]) -> Array:
        """A tiny tensor times the adjoints of the bases of these modes, in turn."""
        for mode in modes:
            tensor = self.mode_product(tensor, bases[mode].conj().swapaxes(0, 1), mode)
        return tensor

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

    def added_at(self, array: Array, index: Any, values: Array) -> Array:
        """`array` after `array[index] += values`. This alone may change its first argument.

        Parameters
        ----------
        array : array
            If it refuses to be changed, the sum is made in a new array.
        index : int, slice, tuple of slices, or array of int
            Slices have a step of 1. An array lists distinct rows.
        values : array
            Of the shape of `array[index]`.

        Returns
        -------
        array
            The one to use from then on.
        """
        try:
            array[index] += values
        except (TypeError, ValueError, RuntimeError, AttributeError):  # each library has its own
            return added_in_a_copy(self, array, index, values)
        return array

    def for_small_arrays(self, entries: int) -> Backend:
        """The back end for many steps in a row on arrays of at most this many entries.

        A device may name the host, where a small step costs less than a launch. The caller
        moves the arrays there, and the outcome back.
        """
        return self

    def shortcut(self, array: Array) -> tuple[Backend, Array] | None:
        """A faster back end that can work on `array` where it lies, with its view of the array."""
        return None
