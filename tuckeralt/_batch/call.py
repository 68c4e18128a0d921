"""The entry point for many tensors at once."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from tuckeralt_backends import Array, Backend, owner

from .._base.arrays import with_masks
from .._base.tracing import not_compiled
from .._calls import checks
from .._calls.checks import MAX_SWEEPS, Integers, Rank, Seed
from .._calls.driver import solve
from .._calls.problem import build_problem
from .._calls.result import TuckerResult
from .._core.loop import Fit
from . import large_items, targets
from .histories import Histories
from .method import UPDATES, Batched
from .padded import Ranks
from .result import BatchResult
from .tensor import BatchInput


@not_compiled
def tucker_batch(
    tensors: Array,
    rank: Rank | Literal["auto"] | None = None,
    *,
    error: float | Array | None = None,
    noise: float | Array | None = None,
    method: Literal["hooi", "asi"] = "hooi",
    modes: Integers | None = None,
    init: Literal["hosvd", "st-hosvd", "random"] | BatchResult | TuckerResult = "hosvd",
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
    rank : int, sequence of int, float or "auto", optional
        The rank of one item, as for `tucker`. With "auto", each item keeps the components that
        stand above its noise. By default, the ranks of a batch that is given as `init`.
    error : float or array, optional
        Instead of `rank`: a guaranteed bound on the relative error, for all items or for each.
        Each item gets its own ranks.
    noise : float or array, optional
        With "auto": the standard deviation of the noise in an entry, for all items or for each.
    method : {"hooi", "asi"}
        The iteration that each item runs. Without a `tol`, HOOI's updates are those of `tucker`.
        On the CPU, items of over 2¹⁸ entries then take all of `tucker`, with its cheaper start in
        place of "hosvd".
    modes : int or sequence of int, optional
        The modes of an item to compress; all by default.
    init : "hosvd", "st-hosvd", "random", BatchResult or TuckerResult
        The start, as for `tucker`: a name, an earlier batch of as many items, or one result for
        all. With "auto" or `error`, the search for the ranks makes the start.
    tol : float, optional
        A bound on the KKT residual. By default an item stops once its error has settled. Either
        way, each item stops on its own. With "auto" or `error`, only a `tol` brings sweeps over
        the whole items.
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
    checks.choice(method, "method", UPDATES)
    if noise is not None and not checks.is_auto(rank):
        raise ValueError(
            'noise is the level that rank="auto" chooses the ranks by, so it needs that'
        )
    if chooses_ranks := checks.is_auto(rank) or error is not None:
        checks.one_target(rank, error)
    if getattr(rank, "ndim", 0) > 1:
        raise ValueError(
            "rank is that of every item. To keep the ranks that the items have in an earlier "
            "batch, pass that batch as init, with no rank"
        )
    if not isinstance(init, BatchResult | TuckerResult):
        checks.choice(init, "init", checks.STARTS)
    source = BatchInput(stacked(tensors), backend, device)
    problem = build_problem(
        source,
        1 if chooses_ranks else rank,
        modes=modes,
        init=init,
        tol=tol,
        max_sweeps=max_sweeps,
        seed=seed,
        dtype=dtype,
    )
    ranks: Ranks | None = None
    if chooses_ranks:
        fit, ranks = targets.at_own_ranks(problem, method, error, noise)
    elif isinstance(init, BatchResult) and init._ranks is not None and rank is None:
        fit, ranks = targets.from_padded(problem, method, init)
    elif method == "hooi" and large_items.pays(problem):
        fit = large_items.fit_each(problem)
    else:
        fit = solve(Batched(problem, method))
    return _result_of(fit, ranks)._with(_dims=source.dims)


def _result_of(fit: Fit, ranks: Ranks | None) -> BatchResult:
    histories = Histories.of(fit.history, len(fit.converged))
    return BatchResult(
        core=fit.core,
        factors=list(fit.factors.values()),
        modes=tuple(fit.factors),
        relative_error=np.sqrt(fit.error),
        converged=fit.converged,
        sweeps=np.diff(histories.starts),
        _record=histories,
    )._with(_ranks=ranks and np.stack([ranks[1 + mode] for mode in fit.factors], 1))


def stacked(tensors: Any) -> Any:
    """A list of arrays is stacked in their own library."""
    tensors = with_masks(tensors, "the batch")
    if isinstance(tensors, list | tuple) and tensors and (backend := owner(tensors[0])):
        if len({tuple(np.shape(tensor)) for tensor in tensors}) > 1:
            raise ValueError("the tensors of a batch must all have the same shape")
        with backend.running():
            return backend.concatenate([tensor[None] for tensor in tensors], 0)
    return tensors
