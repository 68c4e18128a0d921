"""The two iterations of Li, Wang and Yang's paper, sweep for sweep."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, Literal

from tuckeralt_backends import Array, Backend

from ._base.linalg import positive_qr
from ._base.tracing import not_compiled
from ._calls import checks
from ._calls.checks import Modes, Rank, Seed
from ._calls.driver import Method, solve
from ._calls.init import start_from_init
from ._calls.problem import Problem, build_problem
from ._calls.result import TuckerResult
from ._calls.signatures import Callback, Init
from ._core import locg, stopping, sweeps, updates
from ._core.loop import Step
from ._core.state import Start, State, Sweep
from ._core.subspace_steps import SubspaceSteps
from ._core.updates import Update
from ._inputs import any_input

ITERATIVE_SIDE = 1000  # from about this size, subspace iteration is several times faster than eigh

_SOLVERS: dict[str, tuple[float, dict[str, float]]] = {
    "auto": (ITERATIVE_SIDE, {}),
    "svd": (inf, {"floor": inf}),
    "eig": (inf, {"floor": -inf}),
    "iterative": (0, {}),
}
"""The side of C from which a solver iterates, and the error below which it must not square C."""
_BASES = {"polar": updates.polar, "qr": positive_qr}
_ORDERS: dict[str, Callable[[Update], Sweep]] = {
    "gauss-seidel": sweeps.gauss_seidel,
    "jacobi": sweeps.jacobi,
}
_RULES = {"kkt": stopping.on_kkt, "objective": stopping.on_objective, "subspace": None}


@not_compiled
def hooi(
    tensor: Array,
    rank: Rank | None = None,
    *,
    solver: Literal["auto", "svd", "eig", "iterative"] = "auto",
    align: bool = False,
    order: Literal["gauss-seidel", "jacobi"] = "gauss-seidel",
    accelerate: Literal["locg"] | None = None,
    stop: Literal["kkt", "objective", "subspace"] = "kkt",
    modes: Modes | None = None,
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
    """Compute a Tucker decomposition by the higher-order orthogonal iteration (HOOI).

    Each factor in turn becomes the leading left singular vectors of C, the unfolding of the tensor
    times all other factors. By default the run goes on until the factors are accurate, which takes
    longer than `tucker` does.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tucker` takes, but with no missing entry. It is never changed.
    rank : sequence of int, dict, int or float, optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
        A dict gives the ranks by mode, and the modes that it leaves out stay whole. By default,
        those of a result that is given as `init`.
    solver : {"auto", "svd", "eig", "iterative"}
        How those vectors are found: by the SVD of C, as eigenvectors of its Gram matrix, or
        approximately, by subspace iteration that is warm-started from the last factor. "auto"
        takes the fastest that keeps the accuracy.
    align : bool
        Whether to rotate each new basis towards the old one, so that the factors converge and not
        only their subspaces. This is Xu's greedy HOOI.
    order : {"gauss-seidel", "jacobi"}
        Whether an update sees the earlier ones of its sweep, or only the factors of the last sweep.
        With "jacobi" the error may rise or oscillate.
    accelerate : "locg", optional
        After each sweep, optimise within the span of the last three iterates.
    stop : {"kkt", "objective", "subspace"}
        What `tol` bounds: the KKT residual; the relative change of ‖core‖² in one sweep; or the
        estimated distance ‖sin Θ‖_F of each factor's span from its limit, down to about 1e-12.
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    init : "auto", "hosvd", "st-hosvd", "random", sequence of arrays, or TuckerResult
        The start. "auto" is the HOSVD of a small tensor, and the ST-HOSVD of a large one.
    tol : float, optional
        By default 1e-8 in double precision and 6e-6 in single. With 0, `max_sweeps` sweeps run.
    max_sweeps : int
        The most sweeps that the run may take. A sweep updates each factor once.
    seed : int, numpy.random.Generator or None
        For random draws. They are made on the host, so every back end starts alike.
    callback : callable, optional
        Gets the iterate after each sweep, as a result. A true return value stops the call.
    progress : bool
        Whether to show a progress bar on stderr.
    backend, device : optional
        The library and the device to compute on. By default the tensor decides.
    memory : int or str, optional
        Read the tensor in slabs, within this budget, such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64.

    Returns
    -------
    TuckerResult
        Its `history` holds the objective and the residual of each sweep.

    Warns
    -----
    ConvergenceWarning
        If the run reaches `max_sweeps`, and `tol` is not 0.

    References
    ----------
    R.-C. Li, L. Wang and M. Yang, "Convergence Analysis of Two Alternating Iterative Schemes for
    Tucker Decomposition" (2026), Algorithm 4.1.

    Examples
    --------
    >>> import numpy as np
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> result = hooi(tensor, (2, 3, 4))
    >>> result.converged, result.history.kkt[-1] <= 1e-8
    (True, True)
    """
    side, settings = checks.choice(solver, "solver", _SOLVERS)
    update = updates.iterative(checks.generator(seed), side)
    update = updates.greedy(update) if align else update
    method = partial(Iteration, "HOOI", update, settings, order, accelerate, stop)
    problem = build_problem(
        any_input(tensor, backend, device, memory),
        rank,
        modes=modes,
        init=init,
        tol=tol,
        max_sweeps=max_sweeps,
        seed=seed,
        callback=callback,
        progress=progress,
        dtype=dtype,
    )
    result: TuckerResult = problem.source.solved(lambda problem: solve(method(problem)), problem)
    return result


@not_compiled
def asi(
    tensor: Array,
    rank: Rank | None = None,
    *,
    basis: Literal["polar", "qr"] = "polar",
    order: Literal["gauss-seidel", "jacobi"] = "gauss-seidel",
    accelerate: Literal["locg"] | None = None,
    stop: Literal["kkt", "objective", "subspace"] = "kkt",
    modes: Modes | None = None,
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
    """Compute a Tucker decomposition by the alternating subspace iteration (ASI).

    Each factor P in turn becomes an orthonormal basis of C (Cᴴ P), where C is the unfolding of
    the tensor times all other factors. A sweep is cheaper than one of `hooi`, and more are needed.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tucker` takes, but with no missing entry. It is never changed.
    rank : sequence of int, dict, int or float, optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
        A dict gives the ranks by mode, and the modes that it leaves out stay whole. By default,
        those of a result that is given as `init`.
    basis : {"polar", "qr"}
        The polar factor, or the Q whose R has a positive diagonal. They span the same subspace.
    order : {"gauss-seidel", "jacobi"}
        Whether an update sees the earlier ones of its sweep, or only the factors of the last sweep.
        With "jacobi" the error may rise or oscillate.
    accelerate : "locg", optional
        After each sweep, optimise within the span of the last three iterates.
    stop : {"kkt", "objective", "subspace"}
        What `tol` bounds: the KKT residual; the relative change of ‖core‖² in one sweep; or the
        estimated distance ‖sin Θ‖_F of each factor's span from its limit, down to about 1e-12.
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    init : "auto", "hosvd", "st-hosvd", "random", sequence of arrays, or TuckerResult
        The start. "auto" is the HOSVD of a small tensor, and the ST-HOSVD of a large one.
    tol : float, optional
        By default 1e-8 in double precision and 6e-6 in single. With 0, `max_sweeps` sweeps run.
    max_sweeps : int
        The most sweeps that the run may take. A sweep updates each factor once.
    seed : int, numpy.random.Generator or None
        For random draws. They are made on the host, so every back end starts alike.
    callback : callable, optional
        Gets the iterate after each sweep, as a result. A true return value stops the call.
    progress : bool
        Whether to show a progress bar on stderr.
    backend, device : optional
        The library and the device to compute on. By default the tensor decides.
    memory : int or str, optional
        Read the tensor in slabs, within this budget, such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64.

    Returns
    -------
    TuckerResult
        Its `history` holds the objective and the residual of each sweep.

    Warns
    -----
    ConvergenceWarning
        If the run reaches `max_sweeps`, and `tol` is not 0.

    References
    ----------
    R.-C. Li, L. Wang and M. Yang, "Convergence Analysis of Two Alternating Iterative Schemes for
    Tucker Decomposition" (2026), Algorithm 5.1.

    Examples
    --------
    >>> import numpy as np
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> asi(tensor, (2, 3, 4), accelerate="locg").converged
    True
    """
    update = updates.asi(checks.choice(basis, "basis", _BASES))
    settings = {"repeatable": accelerate is None}
    method = partial(Iteration, "ASI", update, settings, order, accelerate, stop)
    problem = build_problem(
        any_input(tensor, backend, device, memory),
        rank,
        modes=modes,
        init=init,
        tol=tol,
        max_sweeps=max_sweeps,
        seed=seed,
        callback=callback,
        progress=progress,
        dtype=dtype,
    )
    result: TuckerResult = problem.source.solved(lambda problem: solve(method(problem)), problem)
    return result


class Iteration(Method):
    """Algorithm 4.1 or 5.1, as `update` decides. `settings` are keywords of `State`."""

    def __init__(
        self,
        name: str,
        update: Update,
        settings: dict[str, Any],
        order: str,
        accelerate: str | None,
        stop: str,
        problem: Problem,
    ) -> None:
        self.name = name
        super().__init__(problem)
        sweep = checks.choice(order, "order", _ORDERS)(self.watched(update))
        self._settings = {"across_sweeps": order != "jacobi", **settings}
        self._widen: Callable[[int], int] = int
        if checks.choice(accelerate, "accelerate", {None: False, "locg": True}):
            sweep, self._widen = locg.Locg(sweep), locg.widened
        if not (rule_for := checks.choice(stop, "stop", _RULES)):
            sweep = tracked = SubspaceSteps(sweep)
            # A Gram matrix would leave an error of ε σ₁² over the gap in the squares.
            rule_for, self._settings = tracked.rule, {"floor": inf, **self._settings}
        self._step = Step(sweep, rule_for(problem.tol, self.eps))

    def start(self) -> Start:
        return start_from_init(self.problem, self.rng, self._widen)

    def step(self, start: Start) -> tuple[State, Step]:
        return State(start, self.free, **self._settings), self._step
