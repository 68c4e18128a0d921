"""The default call. Its arguments choose the method that the driver runs."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

from tuckeralt_backends import Array, Backend

from ._base.tracing import not_compiled
from ._bounded.method import WithinBound
from ._calls.checks import Modes, Rank, Seed, is_auto
from ._calls.default import Default
from ._calls.driver import solve
from ._calls.problem import Problem, build_problem
from ._calls.result import TuckerResult
from ._calls.signatures import Callback, Init
from ._completion.fitting import Masked
from ._inputs import any_input
from ._noise.call import above_noise, checked_noise


@not_compiled
def tucker(
    tensor: Array,
    rank: Rank | Literal["auto"] | None = None,
    *,
    error: float | None = None,
    noise: float | None = None,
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
        or sparse. It is never changed. It may also be a `TuckerResult`, which is never expanded;
        the error is then the distance from that model.
    rank : sequence of int, dict, int, float or "auto", optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
        A dict gives the ranks by mode, and the modes that it leaves out stay whole. "auto" keeps
        the components that stand above the noise, whose level is estimated from the tensor. By
        default, the ranks of a result that is given as `init`.
    error : float, optional
        Instead of `rank`: a guaranteed bound on the relative error ‖B − B̂‖ / ‖B‖. A local search
        chooses the ranks that meet it with the least storage.
    noise : float, optional
        With "auto": the standard deviation of the noise in an entry, if it is known.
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
        "hosvd" and "random" need a `rank`. With `error`, "st-hosvd" is the same as "auto".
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
    level = checked_noise(noise, rank)
    problem = build_problem(
        any_input(tensor, backend, device, memory, mask),
        1 if is_auto(rank) else rank,
        error=error,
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
    return problem.source.solved(
        partial(above_noise, decompose, level) if is_auto(rank) else decompose, problem
    )


def decompose(problem: Problem) -> TuckerResult:
    """`tucker`, once its ranks or its bound are known."""
    method = Masked if problem.source.is_masked else WithinBound if problem.bound else Default
    result: TuckerResult = solve(method(problem))
    return result
