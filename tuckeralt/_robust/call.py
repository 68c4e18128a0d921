"""The call `robust_tucker`."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.arrays import moved
from .._base.log import logger
from .._base.tracing import not_compiled
from .._base.warn import warn
from .._calls import checks
from .._calls.checks import Modes, Rank, Seed
from .._calls.problem import build_problem
from .._calls.reporting import assembled
from .._calls.result import TuckerResult
from .._calls.sparse_input import input_of
from .._completion import masks
from .._completion.intake import explaining_nan
from .._tucker import tucker
from .models import Model
from .outliers import OutlierSearch

LEAST_THRESHOLD = 2  # a lower one would set aside ever more of any noise
MANY_OUTLIERS = 1 / 3  # of the entries


@not_compiled
def robust_tucker(
    tensor: Array,
    rank: Rank,
    *,
    mask: Array | None = None,
    threshold: float = 5.0,
    modes: Modes | None = None,
    tol: float | None = None,
    max_sweeps: int = 2000,
    seed: Seed = 0,
    backend: str | Backend | None = None,
    device: Any = None,
    dtype: Any = None,
) -> tuple[TuckerResult, Array]:
    """Fit a tensor that has gross errors, and say which entries those are.

    An entry is an outlier if it lies more than `threshold` deviations from the model of the
    others. The deviation is estimated from the residuals, and may be larger in some slices.

    Parameters
    ----------
    tensor : array of order 2 or more
        Dense and in memory, real or complex. It is never changed.
    rank : sequence of int, dict, int or float
        As for `tucker`. A component to spare may be spent on the outliers, so do not overstate it.
    mask : array of bool, optional
        True where an entry is observed. A NumPy masked array brings its own.
    threshold : float
        In deviations, and at least 2. It is raised if the residuals only have heavy tails.
    modes, tol, max_sweeps, seed, backend, device, dtype
        As for `tucker`, which makes the last fit.

    Returns
    -------
    result : TuckerResult
        The model. Its `relative_error` is over the observed entries that are not outliers.
    outliers : array of bool
        Of the tensor's shape, and on the result's back end. A missing entry is no outlier.

    Warns
    -----
    UserWarning
        If over a third of the entries are set aside, or the rest do not determine the model.

    Examples
    --------
    >>> i, j, k = np.ogrid[1:11, 1:11, 1:11]
    >>> tensor = 1.0 * i * j * k
    >>> tensor[1, 2, 3] = 9999
    >>> result, outliers = robust_tucker(tensor, 1)
    >>> np.argwhere(outliers).tolist(), result.at([[1], [2], [3]]).round(6)
    ([[1, 2, 3]], array([24.]))
    """
    if checks.real(threshold, "threshold") < LEAST_THRESHOLD:
        raise ValueError(f"threshold is in deviations, and must be at least 2; got {threshold}")
    source = input_of(tensor, backend, device, None, mask)
    if source.is_sparse:
        raise ValueError("robust_tucker needs a dense tensor. If it fits, pass tensor.to_tensor()")
    problem = build_problem(
        source, rank, modes=modes, tol=tol, max_sweeps=max_sweeps, seed=seed, dtype=dtype
    )
    worker = source.backend
    with worker.running():
        array = source.whole("robust_tucker")
        seen = source.observed()
        masks.refuse_empty(total := int(worker.to_numpy(seen.sum())))
        with explaining_nan(worker, array, seen if source.is_masked else None):
            search = OutlierSearch(worker, array, seen, problem.truncated, threshold)
        model, outliers = search.best()
        logger.info(
            "%d of %d entries are outliers", count := worker.to_numpy(outliers.sum()), total
        )
        if count > MANY_OUTLIERS * total:
            warn(
                f"{count / total:.0%} of the entries were set aside as outliers, so the model may "
                "describe only a part of the data. Try a higher rank or threshold."
            )
        more: dict[str, Any] = {"tol": tol, "max_sweeps": max_sweeps, "seed": seed}
        if count or source.is_masked:
            more["mask"] = seen & (outliers == 0)
        if count:
            eyes = {m: worker.asarray(np.eye(k), source.dtype) for m, k in problem.ranks.items()}
            factors = [model.factors.get(mode, eye) for mode, eye in eyes.items()]
            more["init"] = assembled(model.core, factors, tuple(eyes), 0, False, ())
        result = tucker(array, problem.ranks, modes=list(problem.ranks), backend=worker, **more)
        if count:
            outliers = outliers & search.beyond_rounding(Model(result.core, result._by_mode))
    if holder := source.callers_backend:
        result, outliers = (
            result.to(holder),
            moved(outliers, holder, bool),
        )
    return result._with(_dims=source.dims), outliers
