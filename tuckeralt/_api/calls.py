"""The entry points for one tensor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Unpack

from tuckeralt_backends import Array, Backend

from .._setup import methods
from .._setup.checks import Integers, Rank
from .._setup.options import Options
from .._setup.problem import pose
from .collective import collective
from .completion import complete  # noqa: F401 (released pickles name it here)
from .driver import solve
from .inspection import Inspection
from .non_negative import non_negative_tucker  # noqa: F401 (released pickles name it here)
from .result import TuckerResult
from .signatures import Common, shows_options


@shows_options
def tucker(
    tensor: Array,
    rank: Rank | None = None,
    *,
    error: float | None = None,
    mask: Array | None = None,
    fixed: Integers | None = None,
    restarts: int = 0,
    **common: Unpack[Common],
) -> TuckerResult:
    """The Tucker decomposition, by the fastest way to a good optimum.

    Finds orthonormal n_i × k_i factors P_i and a core T that minimise ‖B − T ×₁ P₁ ⋯ ×_m P_m‖.
    By default it stops once the error has settled. With `tol`, it stops on the KKT residual.

    Parameters
    ----------
    tensor : array of order 2 or more
        In memory, on a GPU, in a file, on Dask, or sparse. It is never changed.
    rank : sequence of int, int or float
        One rank for each mode; one for all, capped at each size; or the share of entries to keep.
    error : float
        Instead of `rank`: a guaranteed bound on the relative error, met with as little storage
        as the search can find.
    mask : array of bool, optional
        True where an entry is observed. A NumPy masked array brings its own.
    fixed : int or sequence of int, optional
        Modes whose factors stay those of `init`.
    restarts : int
        Further runs from seeded random starts. The best result is kept.
    **common

    Examples
    --------
    >>> import numpy as np
    >>> i, j, k = np.ogrid[1:41, 1:41, 1:41]
    >>> result = tucker(1 / (i + j + k), error=1e-3)
    >>> result.rank, result.relative_error < 1e-3
    ((4, 4, 4), True)
    """
    options = Options.of(common)
    problem = pose(
        tensor,
        methods.DEFAULT,
        options,
        rank,
        error=error,
        mask=mask,
        fixed=fixed,
        restarts=restarts,
    )
    return solve(problem).result()


@shows_options
def hooi(
    tensor: Array,
    rank: Rank,
    *,
    solver: Literal["auto", "svd", "eig", "iterative"] = "auto",
    align: bool = False,
    order: Literal["gauss-seidel", "jacobi"] = "gauss-seidel",
    accelerate: Literal["locg"] | None = None,
    stop: Literal["kkt", "objective"] = "kkt",
    **common: Unpack[Common],
) -> TuckerResult:
    """The higher-order orthogonal iteration.

    Each factor in turn becomes the top left singular vectors of C, the unfolding of the tensor
    times all other factors. The default `tol` is 1e-8 in double precision and 6e-6 in single.

    Parameters
    ----------
    tensor, rank
        As for `tucker`.
    solver : "auto", "svd", "eig" or "iterative"
        The SVD of C, the eigenvectors of its Gram matrix, or a warm-started Krylov step.
        "auto" takes the fastest that keeps the accuracy.
    align : bool
        Turn each new basis towards the old one (Xu's greedy HOOI), so that the iterates converge.
    order : "gauss-seidel" or "jacobi"
        Whether an update sees the earlier ones of its sweep. "jacobi" may oscillate.
    accelerate : "locg", optional
        After each sweep, optimise within the span of the last three iterates.
    stop : "kkt" or "objective"
        What `tol` bounds: the KKT residual, or the objective's relative change.
    **common

    Examples
    --------
    >>> import numpy as np
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> result = hooi(tensor, (2, 3, 4), init="random", tol=0, max_sweeps=2)
    >>> result.sweeps, result.passes
    (2, 3)
    """
    method = methods.hooi(solver, align, order=order, accelerate=accelerate, stop=stop)
    return solve(pose(tensor, method, Options.of(common), rank)).result()


@shows_options
def asi(
    tensor: Array,
    rank: Rank,
    *,
    basis: Literal["polar", "qr"] = "polar",
    order: Literal["gauss-seidel", "jacobi"] = "gauss-seidel",
    accelerate: Literal["locg"] | None = None,
    stop: Literal["kkt", "objective"] = "kkt",
    **common: Unpack[Common],
) -> TuckerResult:
    """The alternating subspace iteration.

    Each factor P in turn becomes an orthonormal basis of C (Cᴴ P), where C is the unfolding of
    the tensor times all other factors. A sweep is cheaper than HOOI's, and more are needed.

    Parameters
    ----------
    tensor, rank
        As for `tucker`.
    basis : "polar" or "qr"
        The polar factor, or the Q whose R has a positive diagonal. They span the same subspace.
    order, accelerate, stop
        As for `hooi`.
    **common

    Examples
    --------
    >>> import numpy as np
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> asi(tensor, (2, 3, 4), accelerate="locg").converged
    True
    """
    method = methods.asi(basis, order=order, accelerate=accelerate, stop=stop)
    return solve(pose(tensor, method, Options.of(common), rank)).result()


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
    """The truncated higher-order SVD. Its error is within √m of the best, for m modes.

    Each factor holds the top left singular vectors of an unfolding of the tensor. With
    `sequential`, each mode is truncated before the next is looked at, in the order of `modes`.
    With `error`, each mode drops at most an equal part of error². The rest is as for `tucker`.

    >>> import numpy as np
    >>> hosvd(np.ones((4, 5, 6)), error=1e-6).rank
    (1, 1, 1)
    """
    init = "st-hosvd" if sequential else "hosvd"
    placement = {"backend": backend, "device": device, "memory": memory, "dtype": dtype}
    options = Options(modes=modes, init=init, tol=0, max_sweeps=0, **placement)
    start = solve(pose(tensor, methods.hooi(), options, rank, error=error))
    return start._replace(converged=True).result()


@collective
def kkt_residual(
    tensor: Array, factors: Sequence[Array] | TuckerResult, *, modes: Integers | None = None
) -> float:
    """The exact KKT residual: the sum over the modes of ‖H P − P Pᴴ H P‖ / (‖B‖ ‖B_ufd‖₂).

    `factors` is a result, or one matrix for each of `modes`.

    >>> import numpy as np
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> kkt_residual(tensor, hooi(tensor, 2)) < 1e-8 < kkt_residual(tensor, hosvd(tensor, 2))
    True
    """
    return Inspection(tensor, factors, modes).kkt_residual()
