"""Choosing the ridge, and the shrinkage of the offsets, on entries that are held out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import cache

import numpy as np

from tuckeralt_backends import Backend

from .._base.entries import Sampler
from .._base.log import logger
from .growth import grown, settled
from .least_squares import LeastSquares, Listing
from .offsets import WithOffsets

HELD_OUT = 0.2  # the share of the entries on which the choices are compared
# Ridges, as multiples of the mean weight over the tensor. The last leaves no Tucker model at all.
RIDGES = 0, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 1, 3, 10, 100, 1e4, 1e8
FIRST_RIDGE = 0.2  # suits noisy data, such as ratings
SHRINKAGES = 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16  # as multiples of the empirical Bayes estimate
PATIENCE = 2  # steps without a better choice: one may be chance
SWEEPS, GAIN = 60, 1e-3  # a trial fit need only be good enough to rank the choices


def chosen_ridge(
    backend: Backend,
    entries: Listing,
    ranks: Mapping[int, int],
    offsets: bool,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Fit most of the entries with several amounts of shrinkage, and predict the others.

    Parameters
    ----------
    backend : Backend
        Where the fits run.
    entries : Listing
        All the observed entries.
    ranks : mapping
        The rank of each compressed mode.
    offsets : bool
        Whether the model has offsets.
    rng : numpy.random.Generator
        Picks the entries that are held out.

    Returns
    -------
    ridge : float
        The one that predicted best.
    shrinkage : float
        The same for the offsets, as `WithOffsets` takes it.
    """
    count, shape = len(entries.values), entries.shape
    if count < 2:
        return 0.0, 1.0
    order, held_out = rng.permutation(count), max(1, round(HELD_OUT * count))
    unit = abs(entries.values).max() or 1
    entries = entries._replace(values=entries.values / unit)
    test, train = entries.part(order[:held_out]), entries.part(order[held_out:])
    problem = WithOffsets(backend, train) if offsets else LeastSquares(backend, train)
    sampler, shrinkage = Sampler(backend, test.coords, shape), 1.0
    weights = None if test.weights is None else test.weights / test.weights.max()
    truth = test.values * 2.0**problem.known.exponent

    def misfit(predicted: np.typing.NDArray[np.inexact]) -> float:
        return float(np.average(abs(truth - predicted) ** 2, weights=weights))

    if isinstance(problem, WithOffsets):
        regression, values = problem.offsets, backend.to_numpy(problem.known.values)
        estimate = regression.shrinkage

        def of_shrinkage(multiple: float) -> float:
            regression.shrinkage = multiple * estimate
            return misfit(regression.at(regression.fit(values)[0], test.coords))

        shrinkage = _descent(of_shrinkage, SHRINKAGES, 1)
        regression.shrinkage = shrinkage * estimate

    ranks = {mode: rank for mode, rank in ranks.items() if rank < shape[mode]}
    starts = np.random.default_rng(rng.integers(2**63))

    def of_ridge(multiple: float) -> float:
        problem.ridge = multiple * problem.density
        model = settled(problem, grown(problem, ranks, deepcopy(starts)), SWEEPS, GAIN, False)
        whole = problem.as_tucker(model.core, model.factors)
        return misfit(backend.to_numpy(sampler.values(*whole)))

    ridge = _descent(of_ridge, RIDGES, FIRST_RIDGE) * problem.density * problem.largest_weight
    logger.info("complete chose ridge=%.3g", ridge)
    return ridge, shrinkage


def _descent(error: Callable[[float], float], choices: Sequence[float], first: float) -> float:
    """The choice of least error that is found by stepping from `first` to its neighbours."""
    error, best = cache(error), choices.index(first)
    while True:
        near = range(max(0, best - PATIENCE), min(len(choices), best + PATIENCE + 1))
        lowest = min(near, key=lambda index: error(choices[index]))
        if not error(choices[lowest]) < error(choices[best]):
            return choices[best]
        best = lowest
