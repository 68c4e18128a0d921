"""What the search for a better optimum needs where entries are missing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .._base.log import logger
from .._calls.driver import Method
from .._calls.saddle_points import perturbed_start
from .._core.loop import Fit
from .._core.products import Products
from .._core.state import Start
from .determinacy import EXACT_SQUARED_ERROR, determinacy
from .incomplete import Incomplete

CLEARLY_BETTER = 0.8  # of the squared error: a model that fits so much better is another optimum
FAR = 100  # a perturbation of this norm keeps next to nothing of a factor
RANDOM_STARTS = 2  # a restart grows its model as the first start did, and often ends alike


def if_least_squares_fits_better(
    method: Method,
    data: Incomplete,
    fit: Fit,
    adapted: Callable[[Start], Start] = lambda start: start,
) -> Fit:
    """After filling in has settled, run again from a least-squares model that clearly beats it.

    `adapted` makes the method's own kind of start from one with orthonormal factors.
    """
    if fit.interrupted or not fit.converged or fit.error <= EXACT_SQUARED_ERROR:
        return fit
    model = data.proposal({mode: fit.factors[mode].shape[1] for mode in method.modes}, method.rng)
    if not model or model.error >= CLEARLY_BETTER * fit.error:
        return fit
    logger.info("a second start, from least squares on a sample of the entries")
    data.guess_from(model.core, model.factors)
    start = adapted(Start(Products(data.tensor), model.factors, model.error))
    return method.tried(fit, lambda *_: start)[0]


def if_undetermined(method: Method, data: Incomplete, fit: Fit) -> Fit:
    """Start again if the model looks undetermined, though the entries should suffice."""
    signs = determinacy(data, fit)
    if method.free and signs.has_ample_entries and (signs.is_inflated or signs.is_loose):
        logger.info("a second start, since the observed entries hardly determine the model")
        fit = method.tried(fit, method.random_start)[0]
        for _ in range(RANDOM_STARTS):
            if determinacy(data, fit).is_nearly_exact:
                fit = method.tried(fit, partial(perturbed_start, method, FAR))[0]
    return fit
