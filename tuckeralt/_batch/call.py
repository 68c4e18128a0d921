"""The entry point for many tensors at once, and its result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend, owner

from .._base.arrays import held, with_masks
from .._base.coordinates import checked_coords
from .._base.labels import Dims
from .._base.linalg import multiply
from .._base.tracing import not_compiled
from .._calls import checks
from .._calls.checks import MAX_SWEEPS, Integers, Rank, Seed
from .._calls.driver import solve
from .._calls.moving import arrays_on
from .._calls.problem import build_problem
from .._calls.pytrees import Pytree
from .._calls.reporting import assembled
from .._calls.result import TuckerResult
from .._core.state import HistoryEntry
from . import large_items
from .entries import entries_at
from .method import UPDATES, Batched
from .tensor import BatchInput


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchResult(Pytree):
    """The decompositions of a batch of tensors, stacked along axis 0.

    `len(result)` counts the items, and `result[i]` is the `TuckerResult` of one.

    Attributes
    ----------
    core : array, shape (items, ...)
        The core of each item.
    factors : list of array
        For each of `modes`, an array of shape (items, n, k), with orthonormal columns.
    modes : tuple of int
        The compressed modes of an item.
    relative_error, converged, sweeps : numpy.ndarray, shape (items,)
        As for a `TuckerResult`, one for each item.
    """

    core: Array
    factors: list[Array]
    modes: tuple[int, ...]
    relative_error: NDArray[np.float64]
    converged: NDArray[np.bool_]
    sweeps: NDArray[np.intp]
    _record: Sequence[HistoryEntry]
    _dims: Dims = field(default=(), init=False)

    @not_compiled
    def to_tensor(self) -> Array:
        """Form the approximation of every item.

        Returns
        -------
        array
            Of the batch's shape, in the library and on the device of `core`. It is
            differentiable if the result came from `tuckeralt.nn.tucker_batch`.

        Examples
        --------
        >>> tucker_batch(np.ones((5, 3, 4)), 1).to_tensor().shape
        (5, 3, 4)
        """
        backend = held(self.core)[0]
        by_axis = {1 + mode: factor for mode, factor in zip(self.modes, self.factors, strict=True)}
        with backend.running():
            return backend.contiguous(multiply(backend, self.core, by_axis))

    @not_compiled
    def at(self, coords: Array) -> Array:
        """Evaluate the approximation of every item at some entries, at the cost of those alone.

        Parameters
        ----------
        coords : array of int, shape (order, count)
            Each column is the index of one entry, counted from 0. If it indexes an item, that entry
            of every item is taken. If it indexes the whole batch, its first row picks the item.

        Returns
        -------
        array
            Of shape (items, count) or (count,).

        Examples
        --------
        >>> result = tucker_batch(np.ones((5, 3, 4)), 1)
        >>> result.at([[0, 2], [1, 3]]).shape, result.at([[4, 4], [0, 2], [1, 3]]).shape
        ((5, 2), (2,))
        """
        backend, shape, count = held(self.core)[0], self[0].shape, len(self)
        if is_of_batch := len(coords) == 1 + len(shape):
            places = checked_coords(coords, (count, *shape))
        else:
            places = checked_coords(coords, shape)
            items = np.arange(count).repeat(places.shape[1])
            places = np.vstack([items, np.tile(places, count)])
        with backend.running():
            values = entries_at(
                backend, self.core, dict(zip(self.modes, self.factors, strict=True)), places
            )
            return values if is_of_batch else values.reshape((count, places.shape[1] // count))

    @not_compiled
    def to(
        self, backend: str | Backend | None = None, device: Any = None, dtype: Any = None
    ) -> Self:
        """Move the core and the factors to another back end, device or precision.

        Parameters
        ----------
        backend, device, dtype : optional
            As for `tucker`. What is not given stays as it is.

        Returns
        -------
        BatchResult
            Its other fields are the same, but a lower precision adds its rounding to the error. It
            shares the arrays that need not change, and within PyTorch it keeps their gradients.
        """
        return self._with(**arrays_on(self, backend, device, dtype))

    def __len__(self) -> int:
        return len(self.converged)

    def __iter__(self) -> Iterator[TuckerResult]:
        return (self[item] for item in range(len(self)))

    @not_compiled
    def __getitem__(self, index: int) -> TuckerResult:
        item = range(len(self))[checks.integer(index, "the index of an item")]
        history = []
        for each in self._record:
            if item in each.items[(at := np.searchsorted(each.items, item)) : at + 1]:
                history.append(each._replace(objective=each.objective[at], kkt=each.kkt[at]))
        factors = [factor[item] for factor in self.factors]
        error, converged = self.relative_error[item], self.converged[item]
        result = assembled(self.core[item], factors, self.modes, error, converged, history)
        return result._with(_dims=self._dims)

    def __repr__(self) -> str:
        return (
            f"BatchResult({len(self)} items of shape {self[0].shape}, rank={self[0].rank}, "
            f"{self.converged.sum()} converged, largest error {self.relative_error.max():.6g})"
        )


@not_compiled
def tucker_batch(
    tensors: Array,
    rank: Rank,
    *,
    method: Literal["hooi", "asi"] = "hooi",
    modes: Integers | None = None,
    init: Literal["hosvd", "st-hosvd", "random"] = "hosvd",
    tol: float | None = None,
    max_sweeps: int = MAX_SWEEPS,
    seed: Seed = 0,
    backend: str | Backend | None = None,
    device: Any = None,
    dtype: Any = None,
) -> BatchResult:
    """Decompose many tensors of one shape at once, with batched linear algebra.

    Parameters
    ----------
    tensors : array or list of arrays
        The tensors, along axis 0. Each is called an item.
    rank : int, sequence of int or float
        The rank of one item, as for `tucker`.
    method : {"hooi", "asi"}
        The iteration that each item runs. Without a `tol`, HOOI's updates are those of `tucker`.
        On the CPU, items of over 2¹⁸ entries then take all of `tucker`, with its cheaper start in
        place of "hosvd".
    modes : int or sequence of int, optional
        The modes of an item to compress; all by default.
    init : {"hosvd", "st-hosvd", "random"}
        The start, as for `tucker`.
    tol : float, optional
        A bound on the KKT residual. By default an item stops once its error has settled. Either
        way, each item stops on its own.
    max_sweeps : int
        The most sweeps that an item may take.
    seed : int, numpy.random.Generator or None
        For random draws. They are made on the host, so every back end starts alike.
    backend, device : optional
        The library and the device to compute on. By default the tensors decide.
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64.

    Returns
    -------
    BatchResult
        The cores and the factors of all the items, stacked along axis 0.

    Examples
    --------
    >>> import numpy as np
    >>> result = tucker_batch(np.random.default_rng(0).standard_normal((100, 8, 9, 10)), 3)
    >>> result.core.shape, result.factors[1].shape, result[7].shape
    ((100, 3, 3, 3), (100, 9, 3), (8, 9, 10))
    """
    checks.choice(init, "init", checks.STARTS)
    checks.choice(method, "method", UPDATES)
    source = BatchInput(stacked(tensors), backend, device)
    problem = build_problem(
        source, rank, modes=modes, init=init, tol=tol, max_sweeps=max_sweeps, seed=seed, dtype=dtype
    )
    is_one_by_one = method == "hooi" and large_items.pays(problem)
    fit = large_items.fit_each(problem) if is_one_by_one else solve(Batched(problem, method))
    counts = np.zeros(len(fit.converged), np.intp)
    for each in fit.history:
        counts[each.items] += 1
    return BatchResult(
        core=fit.core,
        factors=list(fit.factors.values()),
        modes=tuple(fit.factors),
        relative_error=np.sqrt(fit.error),
        converged=fit.converged,
        sweeps=counts,
        _record=fit.history,
    )._with(_dims=source.dims)


def stacked(tensors: Any) -> Any:
    """A list of arrays is stacked in their own library."""
    tensors = with_masks(tensors, "the batch")
    if isinstance(tensors, list | tuple) and tensors and (backend := owner(tensors[0])):
        if len({tuple(np.shape(tensor)) for tensor in tensors}) > 1:
            raise ValueError("the tensors of a batch must all have the same shape")
        with backend.running():
            return backend.concatenate([tensor[None] for tensor in tensors], 0)
    return tensors
