"""The default call, from its arguments through its start and its sweeps to its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, Literal

import numpy as np

from tuckeralt_backends import Array, Backend

from ._base.dtensors import is_sharded
from ._base.linalg import epsilon
from ._base.tracing import not_compiled
from ._bounded.start import meets_bound, require_bound, start_within_bound
from ._calls import checks
from ._calls.checks import Modes, Rank, Seed, is_auto
from ._calls.init import hosvd_plan_for, is_large, start_from_init
from ._calls.options import Options
from ._calls.problem import Problem, build_problem
from ._calls.reporting import report, result_of
from ._calls.result import TuckerResult
from ._calls.signatures import Callback, Init
from ._calls.sparse_input import input_of
from ._calls.watching import Watcher
from ._completion.fitting import fit_masked
from ._core import finish, stopping, two_level, updates
from ._core.acceleration import Overrelaxed
from ._core.data import Data
from ._core.loop import Fit, iterate
from ._core.search import Search
from ._core.state import Start, State, for_fewest_passes
from ._core.stopping import Rule
from ._noise.call import above_noise
from ._sharded.collective import any_input, on_processes

# Shares of the squared error, for `stopping.when_settled`.
AT_ONCE = 1e-3  # where the singular values fall, all further sweeps together gain less than this
BOUNDED = 0.03  # once a bound is met, further sweeps save no storage
DEAR_WORK = 2**18  # real entries: up to here, a second sweep costs too little to be worth the risk


@not_compiled
def tucker(
    tensor: Array,
    rank: Rank | Literal["auto"] | None = None,
    *,
    error: float | None = None,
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
    """Compute a Tucker decomposition, at given ranks or within a given error.

    For a tensor B, this finds a core T and nᵢ × kᵢ factors Pᵢ with orthonormal columns
    that make ‖B − T ×₀ P₀ ×₁ P₁ ⋯‖ small. It is the fastest way to a good local optimum.

    It finds subspaces that are a little wider than the ranks, and chooses the factors inside them
    by HOOI on a small tensor. It then sweeps over the whole tensor until the error has settled,
    and checks for a saddle point.

    Parameters
    ----------
    tensor : array of order 2 or more
        Real or complex. It may be in memory, on a GPU, in a file, on Dask, sharded over processes,
        or sparse. It is never changed.
    rank : sequence of int, dict, int, float or "auto", optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
        A dict gives the ranks by mode, and the modes that it leaves out stay whole. "auto" keeps
        the components that stand above the noise, whose level is estimated from the tensor.
    error : float, optional
        Instead of `rank`: a guaranteed bound on the relative error ‖B − B̂‖ / ‖B‖. A local search
        chooses the ranks that meet it with the least storage.
    mask : array of bool, optional
        True where an entry is observed. The others have no effect, and may be NaN. A NumPy masked
        array brings its own mask.
    fixed : int or sequence of int, optional
        The modes whose factors stay those of `init`. It needs a `rank`.
    restarts : int
        The number of further runs from seeded random starts. The best result is kept.
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    init : "auto", "hosvd", "st-hosvd", "random", sequence of arrays, or TuckerResult
        The start. "auto" is the one described above. "hosvd" and "st-hosvd" are those of
        `hosvd`, without and with `sequential`. Given factors are copied and orthonormalised.
        "hosvd" and "random" need a `rank`.
    tol : float, optional
        A bound on the KKT residual, for when the factors must be accurate and not only the error.
        With 0, exactly `max_sweeps` sweeps run, and there is no warning.
    max_sweeps : int
        The most sweeps that a run may take. A sweep updates each factor once.
    seed : int, numpy.random.Generator or None
        For random draws. They are made on the host, so every back end starts alike.
    callback : callable, optional
        Gets the iterate after each sweep, as a result. A true return value stops the call.
    progress : bool
        Whether to show a progress bar on stderr.
    backend : str or Backend, optional
        The library to compute in, such as "torch". By default the tensor decides.
    device : optional
        The device to compute on, such as "cuda". By default the tensor decides.
    memory : int or str, optional
        Read the tensor in slabs, within this budget: a number of bytes, or a size such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64, as a name or as a NumPy
        or PyTorch dtype. Complex data stays complex, and real data real. By default, floats of up
        to 32 bits run in single precision, and everything else in double.

    Returns
    -------
    TuckerResult
        It unpacks as ``core, factors``. Its arrays are of the tensor's library and on its device,
        unless `backend` or `device` names another.

    Raises
    ------
    ValueError
        If both or neither of `rank` and `error` are given, a rank does not fit the shape, or an
        observed entry is NaN or infinite.

    Warns
    -----
    ConvergenceWarning
        If the run reaches `max_sweeps`.

    See Also
    --------
    hooi : The textbook iteration, run until the factors are accurate.
    complete : Fits a list of observed entries, without forming the tensor.

    Examples
    --------
    >>> import numpy as np
    >>> i, j, k = np.ogrid[1:41, 1:41, 1:41]
    >>> core, factors = tucker(1 / (i + j + k), (2, 3, 4))
    >>> core.shape, [factor.shape for factor in factors]
    ((2, 3, 4), [(40, 2), (40, 3), (40, 4)])
    >>> result = tucker(1 / (i + j + k), error=1e-3)
    >>> result.rank, result.relative_error < 1e-3
    ((4, 4, 4), True)
    """
    options = Options(
        modes=modes,
        init=init,
        tol=tol,
        max_sweeps=max_sweeps,
        seed=seed,
        callback=callback,
        progress=progress,
        backend=backend,
        device=device,
        memory=memory,
        dtype=dtype,
    )
    intake = any_input if is_sharded(tensor) else input_of
    source = intake(tensor, backend, device, memory, mask, shortcut=True)
    asked = 1 if is_auto(rank) else rank
    problem = build_problem(source, options, asked, error=error, fixed=fixed, restarts=restarts)
    solve: Callable[[Problem], TuckerResult] = fit_masked if source.is_masked else decompose
    if is_auto(rank):
        solve = partial(above_noise, solve)
    return on_processes(solve, problem) if source.is_sharded else solve(problem)


def decompose(problem: Problem) -> TuckerResult:
    """`tucker`, for a tensor that has no missing entries."""
    source, options = problem.source, problem.options
    rng, is_named = checks.generator(options.seed), isinstance(options.init, str)
    watcher = Watcher(problem, "tucker") if options.callback or options.progress else None

    with watcher or source.backend.running():
        # The start: ranks that meet the bound, our own HOSVD, or what the user asks for.
        if problem.bound:
            start = start_within_bound(problem, rng)
        elif is_named and options.init == "auto":
            hosvd_plan = hosvd_plan_for(problem)
            tensor = problem.open(hosvd_plan)
            start = two_level.at_ranks(tensor, problem.truncated, hosvd_plan, rng)
        else:
            start = start_from_init(problem, rng)
        data = Data(start.products.tensor)
        free = [mode for mode in problem.free if mode in start.factors]

        # The sweeps: HOOI until the error has settled, and then the canonical form of the factors.
        settled = partial(stopping.when_settled, options.tol, epsilon(source.dtype))
        if problem.bound and is_large(source):
            settled = partial(settled, BOUNDED)
            rule = settled(at_once=BOUNDED)
        else:
            may_stop = start.is_steep and is_dear(source.shape, source.dtype)
            rule = settled(at_once=AT_ONCE if may_stop else 0)

        def run(data: Data, start: Start, rule: Rule = rule) -> Fit:
            otherwise = updates.iterative(checks.generator(options.seed))
            sweep = Overrelaxed(otherwise, watcher.noting if watcher else None, not is_named)
            state = State(start, for_fewest_passes(start, free))
            fit = iterate(state, sweep, rule, options.max_sweeps, watcher)
            return finish.canonical_fit(data, fit, problem.free)

        fit = run(data, start)
        if problem.bound and not meets_bound(problem, fit.error):  # rounding misled the search
            start = start_within_bound(problem, rng, exact=True)
            free = [mode for mode in problem.free if mode in start.factors]
            fit = run(data := Data(start.products.tensor), start)
            require_bound(problem, fit.error)

        # Further runs: from a saddle point, if there are signs of one, and on request.
        search = Search(data, fit, partial(run, rule=settled()), list(start.factors), free, rng)
        fit = search.best_of(problem.restarts, Search.escape if is_named else None)

        report("tucker", problem, rule, fit)
        return result_of(problem, data.tensor, fit)


def is_dear(shape: Sequence[int], dtype: np.dtype[Any]) -> bool:
    """Whether a sweep is worth saving. A complex entry takes four times the arithmetic."""
    return prod(shape) * (4 if dtype.kind == "c" else 1) > DEAR_WORK
