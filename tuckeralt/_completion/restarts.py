"""What the search for a better optimum needs where entries are missing."""

from __future__ import annotations

from collections.abc import Callable

from .._base.log import logger
from .._core.products import Products
from .._core.search import Search
from .._core.state import Start
from .determinacy import EXACT_SQUARED_ERROR, determinacy
from .incomplete import Incomplete

CLEARLY_BETTER = 0.8  # of the squared error: a model that fits so much better is another optimum
RANDOM_STARTS = 2  # a restart grows its model as the first start did, and often ends alike


def if_least_squares_fits_better(
    search: Search, data: Incomplete, adapted: Callable[[Start], Start] = lambda start: start
) -> None:
    """After filling in has settled, run again from a least-squares model that clearly beats it.

    `adapted` makes the method's own kind of start from one with orthonormal factors.
    """
    fit = search.best
    if fit.interrupted or not fit.converged or fit.error <= EXACT_SQUARED_ERROR:
        return
    ranks = {mode: fit.factors[mode].shape[1] for mode in search.modes}
    model = data.proposal(ranks, search.rng)
    if model and model.error < CLEARLY_BETTER * fit.error:
        logger.info("a second start, from least squares on a sample of the entries")
        data.guess_from(model.core, model.factors)
        search.start_from(adapted(Start(Products(data.tensor), model.factors, model.error)))


def if_undetermined(search: Search, data: Incomplete) -> None:
    """Start again if the model looks undetermined, though the entries should suffice."""
    signs = determinacy(data, search.best)
    if signs.has_ample_entries and (signs.is_inflated or signs.is_loose):
        logger.info("a second start, since the observed entries hardly determine the model")
        search.restart()
        for _ in range(RANDOM_STARTS):
            if determinacy(data, search.best).is_nearly_exact:
                search.restart_at_random()
