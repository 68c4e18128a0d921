"""The default call, the HOSVD and the KKT residual."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tuckeralt_backends import Array, Backend

from .._engine import finish
from .._engine.data import Data
from .._engine.loop import Fit
from .._engine.starting import truncation
from .._engine.workspace import Route
from .._setup import checks
from .._setup.bounded import of_rank_search
from .._setup.checks import Integers, Rank, Seed
from .._setup.init import start_from_init
from .._setup.listed import input_of
from .._setup.options import Options
from .._setup.problem import Problem, build_problem
from .._tensors.budget import BudgetError
from .collective import collective, on_processes
from .default import decompose
from .driver import result_of
from .inspection import Inspection
from .masked import fit_masked
from .result import TuckerResult
from .signatures import Callback, Init


def tucker(
    tensor: Array,
    rank: Rank | None = None,
    *,
    error: float | None = None,
    mask: Array | None = None,
    fixed: Integers | None = None,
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
    rank : sequence of int, int or float, optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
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
    source = input_of(tensor, backend, device, memory, mask, shortcut=True)
    problem = build_problem(source, options, rank, error=error, fixed=fixed, restarts=restarts)
    if source.is_masked:
        return fit_masked(problem)
    if source.is_sharded:
        return on_processes(decompose, problem)
    return decompose(problem)


def hosvd(
    tensor: Array,
    rank: Rank | None = None,
    *,
    error: float | None = None,
    modes: Integers | None = None,
    sequential: bool = False,
    backend: str | Backend | None = None,
    device: Any = None,
    memory: int | str | None = None,
    dtype: Any = None,
) -> TuckerResult:
    """Compute the truncated higher-order SVD, which needs no iteration.

    Each factor holds the leading left singular vectors of an unfolding of the tensor. For m
    compressed modes, the error is at most √m times the least that these ranks allow.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tucker` takes, but with no missing entry.
    rank : sequence of int, int or float, optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
    error : float, optional
        Instead of `rank`: a bound on the relative error. Each mode drops at most an equal part of
        its square. `tucker` usually meets the same bound with less storage.
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    sequential : bool
        Whether to truncate each mode before the next factor is computed, in the order of `modes`.
        This is the ST-HOSVD, which is faster.
    backend, device : optional
        The library and the device to compute on. By default the tensor decides.
    memory : int or str, optional
        Read the tensor in slabs, within this budget, such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64.

    Returns
    -------
    TuckerResult
        It has no sweeps, so its history is empty.

    Examples
    --------
    >>> import numpy as np
    >>> hosvd(np.ones((4, 5, 6)), error=1e-6).rank
    (1, 1, 1)
    """
    options = Options(modes=modes, init="st-hosvd" if sequential else "hosvd", dtype=dtype)
    problem = build_problem(input_of(tensor, backend, device, memory), options, rank, error=error)
    return on_processes(_truncate, problem)


def _truncate(problem: Problem) -> TuckerResult:
    with problem.source.backend.running():
        if problem.bound is None:
            start = start_from_init(problem, checks.generator(0))
        else:
            route = Route(list(problem.ranks), problem.options.init == "st-hosvd")
            allowed = truncation.allowance(problem.bound, problem.source.dtype)
            try:
                start = truncation.within(problem.open(route), route, allowed)
            except BudgetError as error:
                raise of_rank_search(error, problem) from None
        data, core = Data(start.products.tensor), start.products.core(start.factors)
        fit = finish.canonical_fit(data, Fit(core, start.factors), problem.free)
        return result_of(problem, data.tensor, fit)


@collective
def kkt_residual(
    tensor: Array, factors: Sequence[Array] | TuckerResult, *, modes: Integers | None = None
) -> float:
    """Measure how far some factors are from a stationary point of the error.

    For the factor P of one mode, let C be the unfolding of the tensor B times all other factors,
    and H = C Cᴴ. The KKT residual is the sum over the modes of ‖H P − P Pᴴ H P‖ / (‖B‖ σ), where σ
    is the largest singular value of that mode's unfolding of B.

    Parameters
    ----------
    tensor : array of order 2 or more
        The tensor that was decomposed.
    factors : TuckerResult or sequence of arrays
        A result, or one matrix for each of `modes`.
    modes : int or sequence of int, optional
        The modes that the factors belong to. By default they are the result's, or all.

    Returns
    -------
    float
        The exact residual, of which a result's ``history.kkt`` holds estimates. It is 0 at a
        stationary point, and does not depend on the scale of the tensor.

    See Also
    --------
    tuckeralt.diagnostics.check : Also tells whether the point is a local optimum.

    Examples
    --------
    >>> import numpy as np, tuckeralt as ta
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> kkt_residual(tensor, ta.hooi(tensor, 2)) < 1e-8 < kkt_residual(tensor, hosvd(tensor, 2))
    True
    """
    return Inspection(tensor, factors, modes).kkt_residual()
