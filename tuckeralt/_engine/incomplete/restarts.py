"""What the search for a better optimum needs where entries are missing."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._base.linalg import Factors
from ..._base.log import logger
from ..data import Data
from ..loop import Fit
from ..products import Products
from ..run_state import Start
from ..search import Search, narrowed
from .completion import Entries
from .determinacy import EXACT_SQUARED_ERROR, determinacy
from .missing import Observed
from .sampled import from_sample

CLEARLY_BETTER = 0.8  # of the squared error: a model that fits so much better is another optimum


def at_random(data: Data, best: Factors, free: Sequence[int], rng: np.random.Generator) -> Start:
    """A restart. Listed entries grow their model anew, unless some factors must stay."""
    if isinstance(data, Entries) and len(free) == len(best):
        return data.resampled_start({mode: best[mode].shape[1] for mode in free}, rng)
    return narrowed(data, best, free, rng)


def penalty(data: Data, fit: Fit) -> float:
    """What the ridge and the offsets add to a model's squared error, as a share of ‖B‖²."""
    if not isinstance(data, Entries):
        return 0.0
    problem, backend = data.problem, data.backend
    size = float(backend.to_numpy(backend.squared_norm(fit.core)))
    total = problem.ridge * size + problem.model(fit.core, fit.factors).penalty
    return total / (float(data.energy()) or 1.0)


def if_least_squares_fits_better(
    search: Search, adapted: Callable[[Start], Start] = lambda start: start
) -> None:
    """After filling in has settled, run again from a least-squares model that clearly beats it.

    `adapted` makes the method's own kind of start from one with orthonormal factors.
    """
    data, fit = search.data, search.best
    settled = fit.converged and not fit.interrupted
    if not (isinstance(data, Observed) and settled and fit.error > EXACT_SQUARED_ERROR):
        return
    ranks = {mode: fit.factors[mode].shape[1] for mode in search.modes}
    model = from_sample(data, ranks, search.rng)
    if model and model.error < CLEARLY_BETTER * fit.error:
        logger.info("a second start, from least squares on a sample of the entries")
        data.fill(model.core, model.factors)
        search.start_from(adapted(Start(Products(data.tensor), model.factors, model.error)))


def if_undetermined(search: Search) -> None:
    """Take a second start if the model looks undetermined, though the entries should suffice."""
    signs = determinacy(search.data, search.best)
    if signs.is_doubtful and signs.has_ample_entries:
        logger.info("a second start, since the model is far larger off the entries than on them")
        search.restart()
