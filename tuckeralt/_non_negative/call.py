"""The call that fits a model with no negative entry."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import Any

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors
from .._base.tracing import not_compiled
from .._calls.checks import Modes, Rank, Seed
from .._calls.driver import Method, solve
from .._calls.problem import Problem, build_problem
from .._calls.reporting import result_of
from .._calls.result import TuckerResult
from .._calls.signatures import Callback, Init
from .._completion import coverage
from .._completion.restarts import if_least_squares_fits_better, if_undetermined
from .._core.loop import Fit, Step
from .._core.state import Start, State
from .._inputs import any_input
from .._tensors.base import Tensor
from . import finish, starts
from .hals import Extrapolated, Hals, Sparsity
from .init import checked_sparsity, non_negative_start
from .stopping import on_two_small_gains


@not_compiled
def non_negative_tucker(
    tensor: Array,
    rank: Rank | None = None,
    *,
    sparsity: float | Mapping[int | str, float] | None = None,
    mask: Array | None = None,
    fixed: Modes | None = None,
    restarts: int = 0,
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
    """Fit a Tucker model that has no negative entry in its core or its factors.

    Minimises ½ ‖B − B̂‖² + λ ‖core‖₁ + Σ λᵢ ‖factorᵢ‖₁, with columns of unit norm. The factors take
    steps of hierarchical alternating least squares, and the core projected gradient steps.

    Parameters
    ----------
    tensor : real array of order 2 or more
        In memory, on a GPU, in a file, on Dask, or sparse. It may have negative entries, and it is
        never changed.
    rank : sequence of int, dict, int or float, optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
        A dict gives the ranks by mode, and the modes that it leaves out stay whole. By default,
        those of a result that is given as `init`.
    sparsity : float or dict, optional
        λ, or weights such as ``{"core": 0.1, 2: 5.0}``, where a number is the mode of a factor.
    mask : array of bool, optional
        True where an entry is observed. A NumPy masked array brings its own.
    fixed : int or sequence of int, optional
        Modes whose factors stay those of `init`.
    restarts : int
        Further runs from seeded random starts. The best fit is kept, with any penalty counted.
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    init : "auto", "hosvd", "st-hosvd", "random", sequence of arrays, or TuckerResult
        The start: non-negative columns near the subspaces of an HOSVD, random ones, non-negative
        factors, or any earlier result. A named start is replaced by a model of the tensor's
        largest entries, if that fits better.
    tol : float, optional
        A bound on the relative projected gradient. By default the run stops once the error has
        settled. With 0, exactly `max_sweeps` sweeps run.
    max_sweeps : int
        The most sweeps that a run may take.
    seed : int, numpy.random.Generator or None
        For random draws. They are made on the host, so every back end starts alike.
    callback : callable, optional
        Gets the iterate after each sweep, as a result. A true return value stops the call.
    progress : bool
        Show a progress bar on stderr.
    backend : str or Backend, optional
        The library to compute in, such as "torch". By default the tensor decides.
    device : optional
        The device to compute on, such as "cuda". By default the tensor decides.
    memory : int or str, optional
        Read the tensor in slabs, within this budget, such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64.

    Returns
    -------
    TuckerResult
        With `non_negative` true. Its columns are ordered by weight, and are not orthogonal.

    Raises
    ------
    TypeError
        If the tensor is complex.

    Warns
    -----
    UserWarning
        If the entries that `mask` leaves do not determine the model.
    ConvergenceWarning
        If the run reaches `max_sweeps`.

    Examples
    --------
    >>> import numpy as np
    >>> result = non_negative_tucker(np.einsum("i,j,k", [3, 4], [0, 1], [1, 0]), 1)
    >>> result.core.round(3), result.factors[0].round(3).T
    (array([[[5.]]]), array([[0.6, 0.8]]))
    """
    source = any_input(tensor, backend, device, memory, mask)
    problem = build_problem(
        source,
        rank,
        fixed=fixed,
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
    if source.is_model:
        raise TypeError("non_negative_tucker needs the entries of a model: pass its to_tensor()")
    if source.dtype.kind == "c":
        raise TypeError("the tensor is complex, and a non-negative model is real: pass abs(tensor)")
    penalties = checked_sparsity(sparsity, problem.ranks, len(source.shape), source.dims)
    result: TuckerResult = problem.source.solved(
        lambda each: solve(NonNegative(penalties, each)), problem
    )
    return result


class NonNegative(Method):
    """Hierarchical alternating least squares, on all entries or on the observed ones."""

    name = "non_negative_tucker"
    data: Any
    """`Observations`, which are `Incomplete` if the tensor is masked."""

    def __init__(self, sparsity: Sparsity, problem: Problem) -> None:
        super().__init__(problem)
        self._sparsity, self._is_masked = sparsity, problem.source.is_masked

    def start(self) -> Start:
        self.data, start = non_negative_start(self.problem, self.rng)
        return start

    def step(self, start: Start) -> tuple[State, Step]:
        plain = Hals(self._sparsity)
        # Filling in has a momentum of its own.
        sweep = self.data.sweep(plain) if self._is_masked else Extrapolated(plain)
        state = State(start, self.free, self.data.energy(), floor=-inf)
        return state, Step(sweep, on_two_small_gains(self.problem.tol, self.eps))

    def finished(self, fit: Fit) -> Fit:
        return finish.finished(self.data, fit._replace(tensor=self.data.known), self.problem.free)

    def improved(self, fit: Fit) -> Fit:
        if not (self._is_masked and isinstance(self.problem.init, str)):
            return fit
        fit = if_least_squares_fits_better(self, self.data, fit, starts.near_subspaces)
        return if_undetermined(self, self.data, fit)

    def check(self, fit: Fit) -> None:
        if self._is_masked and self.free:
            coverage.check_fit(self.data, fit)

    def result(self, fit: Fit) -> TuckerResult:
        return result_of(self.problem, fit, non_negative=True)

    def random_start(self, tensor: Tensor, best: Factors) -> Start:
        return starts.at_random(self.data, best, self.free, self.rng)

    def cost(self, fit: Fit) -> Any:
        return fit.error + finish.penalty(self._sparsity, self.data, fit)
