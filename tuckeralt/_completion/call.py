"""The call that fits a model to a list of observed entries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import times_power_of_two
from .._base.tracing import not_compiled
from .._calls.checks import Integers, Rank, Seed
from .._calls.driver import solve
from .._calls.given import is_result
from .._calls.problem import Problem, build_problem
from .._calls.result import TuckerResult
from .._calls.signatures import Callback, Init
from .._core.canonical import canonical
from . import coverage
from .fitting import Completion
from .intake import Listed, ObservedInput


@not_compiled
def complete(
    coords: Array,
    values: Array,
    rank: Rank | None = None,
    *,
    shape: Sequence[int] | None = None,
    weights: Array | None = None,
    ridge: float | Literal["auto"] = 0.0,
    offsets: bool = False,
    restarts: int = 0,
    modes: Integers | None = None,
    init: Init = "auto",
    tol: float | None = None,
    max_sweeps: int = 2000,
    seed: Seed = 0,
    callback: Callback | None = None,
    progress: bool = False,
    backend: str | Backend | None = None,
    device: Any = None,
    memory: int | str | None = None,
    dtype: Any = None,
) -> TuckerResult:
    """Fit a Tucker model to some entries of a tensor. The others are unknown, not zero.

    Minimises the weighted squared error over the listed entries, plus `ridge` times the squared
    norm of the whole model, by alternating least squares. Time and memory grow with the number of
    entries, and not with the tensor's size.

    Parameters
    ----------
    coords : array of int, shape (order, count)
        The indices of the entries, from 0. An entry that is listed twice was observed twice.
    values : array
        One for each column of `coords`. Those that a NumPy masked array hides are left out.
    rank : sequence of int, dict, int or float
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
        A dict gives the ranks by mode, and the modes that it leaves out stay whole.
    shape : sequence of int, optional
        The shape of the tensor. By default it just holds the coordinates.
    weights : array, optional
        One for each value, and none negative.
    ridge : float or "auto"
        The weight with which every entry of the model is drawn towards 0. "auto" chooses it, and
        the shrinkage of any offsets, on a fifth of the entries, and then fits all of them.
    offsets : bool
        Fit a mean and a shrunk offset for each slice, and the Tucker model on top. The result
        holds their sum, so each of its ranks is up to two higher than `rank`.
    restarts : int
        Further runs from seeded random starts. The best fit is kept, with any ridge counted.
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    init : "auto", "hosvd", "st-hosvd", "random", sequence of arrays, or TuckerResult
        The start. The first three all fit models of rising rank, from 1.
    tol : float, optional
        A bound on the relative gradient. By default the run stops once the error has settled.
        With 0, exactly `max_sweeps` sweeps run.
    max_sweeps : int
        The most sweeps that a run may take after its start.
    seed : int, numpy.random.Generator or None
        For the starts, and for the entries that ``ridge="auto"`` holds out.
    callback : callable, optional
        Gets the iterate after each sweep, as a result. A true return value stops the call.
    progress : bool
        Show a progress bar on stderr.
    backend : str or Backend, optional
        The library to compute in, such as "torch". By default it is that of `values`.
    device : optional
        The device to compute on, such as "cuda". By default it is that of `values`.
    memory : int or str, optional
        Refuse a run that would need more than this, such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64.

    Returns
    -------
    TuckerResult
        Its `at(coords)` predicts any entries. Its `relative_error` is over the listed ones, with
        their weights.

    Raises
    ------
    MemoryError
        Before the run, if it would not fit in the free memory or in `memory`.

    Warns
    -----
    UserWarning
        If a slice or the whole tensor has too few entries for the rank, or if the model is far
        larger away from the entries than on them, or can change much without their showing it.
        Its predictions are then not determined.
    ConvergenceWarning
        If the run reaches `max_sweeps`.

    See Also
    --------
    tucker : Takes an array with a `mask` of its observed entries.

    Examples
    --------
    >>> import numpy as np
    >>> i, j, k = coords = np.random.default_rng(0).integers(0, 30, (3, 3000))
    >>> result = complete(coords, 1.0 * i * j + k, 2)
    >>> result.at([[20], [10], [5]]).round(3)
    array([205.])
    """
    given = Listed(coords, values, shape, weights, ridge, offsets, seed)
    if offsets is True and is_result(init):
        _refuse_start_with_offsets(init, rank)
    source = ObservedInput(given, backend, device, memory)
    problem = build_problem(
        source,
        rank,
        restarts=restarts,
        modes=modes,
        init=init,
        tol=tol,
        max_sweeps=max_sweeps,
        seed=seed,
        callback=callback,
        progress=progress,
        dtype=dtype,
    )
    advice = "Lower the rank, try restarts, or pass ridge='auto'."
    advice = coverage.ADVICE if isinstance(ridge, str) else advice
    if offsets:
        return _fit_with_offsets(problem, advice)
    result: TuckerResult = solve(Completion(problem, advice))
    return result


def _refuse_start_with_offsets(start: Any, rank: Any) -> None:
    """Explain why a result that holds offsets is too wide to start the call that made it."""
    widths, asked = np.array([factor.shape[1] for factor in start.factors]), np.asarray(rank)
    if asked.dtype.kind in "iu" and asked.shape in ((), widths.shape) and (widths > asked).any():
        raise ValueError(
            f"init has rank {tuple(widths.tolist())}, but rank is {rank}. With offsets=True, init "
            "starts only the model on top of the offsets. A result that holds offsets has ranks "
            "up to two higher, and cannot start the same call: leave init out."
        )


def _fit_with_offsets(problem: Problem, advice: str) -> TuckerResult:
    """Solve a problem of `complete`. Its result, and each iterate, has the offsets added in."""
    source, callback = cast(ObservedInput, problem.source), problem.callback

    def whole(result: TuckerResult) -> TuckerResult:
        backend, exponent = source.backend, source.problem.known.exponent
        factors = dict(zip(result.modes, result.factors, strict=True))
        with backend.running():
            core = times_power_of_two(backend, result.core, exponent)
            core, factors = source.problem.as_tucker(core, factors)
            core, factors, _ = canonical(backend, core, factors, result.modes, core.ndim)
            core = source.problem.known.unscaled(core)
        return replace(result, core=core, factors=[factors[mode] for mode in result.modes])

    if callback:
        problem = problem._replace(callback=lambda iterate: callback(whole(iterate)))
    return whole(solve(Completion(problem, advice)))
