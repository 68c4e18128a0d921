"""The fit at every sensible rank up to a limit, and the ranks at which it stops improving."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from operator import le
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import TuckerResult, hosvd, tucker
from .._base.warn import withholding
from . import _preprocessing
from ._decomposing import occupied
from ._labels import labelled, ranks_by_name
from ._turns import in_turn

SPARE_COLUMNS = 10  # at least, beyond the limit, in the core on which every fit runs
CORE_ENTRIES = 2**18  # it has more of them if it stays this small, since noisy data needs them
CORE_TOL, CORE_SWEEPS, MASKED_SWEEPS = 1e-7, 200, 30
MOST_FITS = 20_000
LEAST_GAIN = 1e-10  # of the variance: less is rounding
LEAST_DROP, NEAR_BEST = 2, 0.2  # of the gain for each component; and of the largest such drop

Rank = tuple[int, ...]
Explained = Iterator[tuple[Rank, float]]


@in_turn
def rank_table(
    data: Any,
    max_rank: Any,
    *,
    center: str | Sequence[str] | None = None,
    scale: str | Sequence[str] | None = None,
    weights: xr.DataArray | None = None,
) -> pd.DataFrame:
    """List the share of the variance that each rank explains, and mark those worth choosing.

    A rank in which one number exceeds the product of the others fits no better than a smaller one,
    and is left out. Complete data is compressed once, and every fit runs on that core (Kiers and
    der Kinderen, 2003). With missing entries each fit runs on the data, which takes longer.

    Parameters
    ----------
    data : xarray.DataArray, array or pandas.Series
        As for `fit`.
    max_rank : int, sequence of int or dict
        The limit for every dimension, or for each. Those that a dict leaves out stay whole.
    center, scale, weights
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        By rising total of the ranks, and then by falling fit. `rank` is a tuple over the compressed
        dimensions, in the data's order. `explained` is 1 − the squared relative error. `suggested`
        marks the corners of the convex hull of the fits after which the gain for each further
        component drops most (Ceulemans and Kiers, 2006).

    Examples
    --------
    >>> import tuckeralt as ta
    >>> table = rank_table(ta.datasets.random_tucker((20, 18, 16), (3, 2, 2), noise=0.01)[0], 5)
    >>> table["rank"][table["suggested"]].tolist()
    [(3, 2, 2)]
    """
    array = _preprocessing.counted(labelled(data), weights)
    steps = _preprocessing.steps_for(array, center, scale, weights)
    values = _preprocessing.applied(steps, array.variable)
    values = values[np.ix_(*occupied(values))]
    if not np.nansum(abs(values)):
        raise ValueError("data is zero, or zero once it is centred, so there is nothing to explain")
    limits = _limits(max_rank, list(map(str, array.dims)), values.shape)
    whole = prod(size for axis, size in enumerate(values.shape) if axis not in limits)
    candidates = product(*(range(1, limit + 1) for limit in limits.values()))
    ranks = [rank for rank in candidates if max(rank) ** 2 <= whole * prod(rank)]
    with withholding():  # most of these ranks are wrong, and are meant to be
        fits = _on_observed_entries if np.isnan(values).any() else _on_one_core
        explained = dict(fits(values, limits, ranks))
    for rank in ranks:  # a smaller model is one of this rank too, should a fit have ended badly
        explained[rank] = max(explained.get(each, 0) for each in (rank, *_one_less(rank)))
    ranks = sorted(explained, key=lambda rank: (sum(rank), -explained[rank]))
    marked = _suggested(ranks, explained)
    rows = [(rank, explained[rank], rank in marked) for rank in ranks]
    return pd.DataFrame(rows, columns=["rank", "explained", "suggested"])


def _limits(max_rank: Any, dims: list[str], shape: Sequence[int]) -> dict[int, int]:
    given = ranks_by_name(max_rank, dims, "max_rank") or dict.fromkeys(dims, max_rank)
    if not all(isinstance(limit, int | np.integer) and limit > 0 for limit in given.values()):
        raise ValueError(f"max_rank must be a positive integer, or one for each; got {max_rank!r}")
    limits = {dims.index(dim): min(int(k), shape[dims.index(dim)]) for dim, k in given.items()}
    if (count := prod(limits.values())) > MOST_FITS:
        raise ValueError(f"max_rank={max_rank} asks for up to {count:,} fits. Lower it")
    return limits


def _one_less(rank: Rank) -> list[Rank]:
    return [(*rank[:at], rank[at] - 1, *rank[at + 1 :]) for at in range(len(rank))]


def _on_one_core(values: Any, limits: dict[int, int], ranks: Sequence[Rank]) -> Explained:
    def widths(spare: int) -> dict[int, int]:
        return {axis: min(k + spare, values.shape[axis]) for axis, k in limits.items()}

    def entries(spare: int) -> int:
        return prod((dict(enumerate(values.shape)) | widths(spare)).values())

    most = bisect_right(range(1, max(values.shape)), CORE_ENTRIES, key=entries)
    wide = hosvd(values, widths(max(most, SPARE_COLUMNS)))
    for rank in ranks:
        result = tucker(wide.core, rank, modes=wide.modes, tol=CORE_TOL, max_sweeps=CORE_SWEEPS)
        yield rank, (1 - wide.relative_error**2) * (1 - result.relative_error**2)


def _on_observed_entries(values: Any, limits: dict[int, int], ranks: Sequence[Rank]) -> Explained:
    """Each fit starts from the guesses of the best smaller one. A larger one's may be wild."""
    seen, modes, results = ~np.isnan(values), list(limits), dict[Rank, TuckerResult]()
    for rank in ranks:
        smaller = [fit for other, fit in results.items() if all(map(le, other, rank))]
        start: Any = "auto"
        if best := min(smaller, key=lambda fit: fit.relative_error, default=None):
            start = hosvd(np.where(seen, values, best.to_tensor()), rank, modes=modes)
        options: dict[str, Any] = {"mask": seen, "modes": modes, "max_sweeps": MASKED_SWEEPS}
        results[rank] = tucker(values, rank, init=start, **options)
        yield rank, 1 - results[rank].relative_error ** 2


def _suggested(ranks: Sequence[Rank], explained: dict[Rank, float]) -> list[Rank]:
    """`ranks` come by rising total, each total's best first."""
    fits, hull = explained | {(): 0.0}, list[Rank]([()])

    def gain(low: Rank, high: Rank) -> float:
        return max((fits[high] - fits[low]) / (sum(high) - sum(low)), LEAST_GAIN)

    for rank in ranks:
        if sum(rank) > sum(hull[-1]):
            while len(hull) > 1 and gain(*hull[-2:]) <= gain(hull[-1], rank):
                hull.pop()
            hull.append(rank)
    drops = {b: gain(a, b) / gain(b, c) for a, b, c in zip(hull, hull[1:], hull[2:], strict=False)}
    least = max(LEAST_DROP, NEAR_BEST * max(drops.values(), default=0))
    return [rank for rank, drop in drops.items() if drop >= least]
