"""The class `Incremental`."""

from __future__ import annotations

from os import PathLike
from typing import Any, Self

import numpy as np

from tuckeralt_backends import Array, Backend, get_backend, owner

from .._base.arrays import held, moved, refuse_sparse, with_masks
from .._base.labels import dims_of, in_order_of
from .._base.linalg import double, epsilon, times_power_of_two
from .._base.tolerances import allowance
from .._base.tracing import not_compiled
from .._calls import checks
from .._calls.intake import Input
from .._calls.operands import result_for
from .._calls.result import TuckerResult
from .._core.choice import HosvdPlan
from .._core.workspace import workspace_for
from .._tensors.base import NotFiniteError
from . import state_file
from .finish import finished
from .state_file import State
from .summary import Summary, with_block

DRIFT = 200  # in ε of the work: the relative error that rounding may add over a long run
INEXACT = 1.005  # the parts of the squared error come from Gram matrices, and have few digits
SINGLE_BOUND = 0.01  # a smaller bound is worked in double precision, where the drift is nothing


class Incremental:
    """A Tucker model of a tensor that arrives in blocks along one mode, within an error bound.

    Each block is read once and is not kept. `result` gives the model of all blocks so far.

    Parameters
    ----------
    error : float
        A guaranteed bound on the relative error ‖B − B̂‖ / ‖B‖, over all the data so far.
    mode : int or str
        The mode that grows, such as time.

    References
    ----------
    S. De, Z. Li, H. Kolla and E. T. Phipps, "Efficient Computation of Tucker Decomposition for
    Streaming Scientific Data Compression" (2023).

    Examples
    --------
    >>> import numpy as np
    >>> grower, (i, j) = Incremental(1e-3), np.ogrid[1:21, 1:31]
    >>> for time in range(1, 41):
    ...     grower.add([1 / (time + i + j)])
    >>> result = grower.result()
    >>> result.shape, result.relative_error <= 1e-3
    ((40, 20, 30), True)
    """

    def __init__(self, error: float, *, mode: int | str = 0) -> None:
        if checks.real(error, "error") < (least := 5 * DRIFT * epsilon(float)):
            raise ValueError(f"error={error} is below the limit of a growing model, {least:.1e}")
        bound = checks.error_bound(error, np.dtype(float))
        self._state = State(bound, mode if isinstance(mode, str) else checks.integer(mode, "mode"))
        self._holder = self._worker = get_backend("numpy")

    def __repr__(self) -> str:
        error, mode, summary, *_ = self._state
        return (
            f"Incremental(error={error}, mode={mode!r}, {summary.length if summary else 0} slices)"
        )

    @not_compiled
    def add(self, block: Array) -> None:
        """Append a block along the growing mode. One that is refused changes nothing.

        Parameters
        ----------
        block : array
            Dense and finite, and of any length along that mode, so that a single slice has size 1
            there. Its other sizes are those of the first block, which also sets the precision.

        Raises
        ------
        ValueError
            If it holds NaN or infinity, or has another shape.
        """
        state, block = self._state, _in_memory(in_order_of(self._state.dims, block))
        mode, dims = self._mode_of(block), state.dims or dims_of(block)
        if not block.shape[mode]:
            return
        source = Input(block)
        dtype = source.dtype if state.dtype is None else state.dtype
        dtype = np.result_type(dtype, np.complex64) if source.dtype.kind == "c" else dtype
        try:
            checks.error_bound(state.error, dtype)
        except ValueError as error:
            raise ValueError(f"{error}: the first block sets it, so convert that one") from None
        work, backend = dtype if state.error >= SINGLE_BOUND else double(dtype), source.backend
        source.dtype = work
        with backend.running():
            summary = state.summary or Summary(mode, {})
            if state.summary and (_place(backend), work) != (_place(self._worker), self._work):
                summary = summary.mapped(lambda x: backend.contiguous(moved(x, backend, work)))
            try:
                tensor = source.open(lambda: workspace_for(source.shape, {mode: 1}, HosvdPlan()))
                tensor.energy()
            except NotFiniteError as error:
                raise NotFiniteError(
                    "the block holds NaN or infinity, and was not added"
                ) from error
            summary = with_block(summary, tensor, _allowed(state.error, dtype, work))
        if np.frexp(summary.energy**0.5)[1] - summary.exponent >= np.finfo(dtype).maxexp:
            raise ValueError(f"with this block the norm is too large for {dtype}; it was not added")
        self._holder, self._worker, self._state = (
            source.callers_backend or backend,
            backend,
            State(state.error, mode, summary, dtype, dims),
        )

    @not_compiled
    def result(self) -> TuckerResult:
        """Compute the model of all the blocks so far. More can be added afterwards.

        Returns
        -------
        TuckerResult
            In the library and on the device of the last block. Its `relative_error` is an upper
            bound on the true one, and is within `error`.
        """
        error, _, summary, dtype, dims = self._state
        if summary is None or dtype is None:
            raise ValueError("no block has been added yet")
        with (backend := self._worker).running():
            model, lost = finished(summary, backend, _allowed(error, dtype, self._work))
            core = times_power_of_two(backend, model.core, -summary.exponent)
            rounding = DRIFT * epsilon(self._work) + 4 * epsilon(dtype)
            bound = min(error, (INEXACT * lost) ** 0.5 + rounding) if summary.energy else 0.0
            result = result_for(TuckerResult, model._replace(core=core), dims, bound)
        return result.to(self._holder, dtype=dtype)._with(relative_error=bound)

    @not_compiled
    def save(self, path: str | PathLike[str]) -> None:
        """Write the state as an .npz file, atomically. `Incremental.load` resumes from it.

        Parameters
        ----------
        path : str or path
            The file to write. No suffix is added.
        """
        summary = self._state.summary and self._state.summary.mapped(self._worker.to_numpy)
        state_file.write(path, self._state._replace(summary=summary))

    @classmethod
    @not_compiled
    def load(cls, path: str | PathLike[str]) -> Self:
        """Resume from a saved state.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.

        Returns
        -------
        Incremental
            It goes on exactly as the one that was saved would have. Its arrays are NumPy's until
            the next block names another place.
        """
        state = state_file.read(path)
        grower = cls(state.error, mode=state.mode)
        grower._state = state
        return grower

    @property
    def _work(self) -> np.dtype[Any]:
        assert self._state.summary
        return self._worker.dtype(self._state.summary.cores[0])

    def _mode_of(self, block: Array) -> int:
        """The growing mode from 0, once the block is known to fit."""
        shape, summary = tuple(block.shape), self._state.summary
        if summary is None:
            if len(shape) < 2:
                raise ValueError(f"a block must have at least 2 modes; its shape is {shape}")
            return checks.modes([self._state.mode], len(shape), "mode", dims_of(block))[0]
        mode, sizes = summary.mode, tuple(basis.shape[0] for basis in summary.bases.values())
        if len(shape) != len(sizes) + 1 or shape[:mode] + shape[mode + 1 :] != sizes:
            wanted = ", ".join(map(str, [*sizes[:mode], "any", *sizes[mode:]]))
            advice = f". For one slice, add an axis at {mode}, of size 1" * (shape == sizes)
            raise ValueError(f"the block has shape {shape}; expected ({wanted}){advice}")
        return mode


def _in_memory(block: Any) -> Array:
    """What lies in a file, or is still to be computed, is read once."""
    refuse_sparse(block, "the block")
    if np.ma.is_masked(block := with_masks(block, "the block")):
        raise ValueError(
            "the block has masked entries, and a growing model takes no missing values"
        )
    if dims_of(block):
        return block.compute()
    if isinstance(block, np.memmap):
        return np.array(block)
    return block if owner(block) else held(block, "the block")[1]


def _place(backend: Backend) -> tuple[str, str]:
    return backend.name, backend.device


def _allowed(error: float, dtype: np.dtype[Any], work: np.dtype[Any]) -> float:
    return allowance(error - DRIFT * epsilon(work), dtype) / INEXACT
