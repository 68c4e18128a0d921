"""Fitting a model and a mean together, where entries are missing.

To fit each in turn converges very slowly, since the model can take up much of an error in the mean.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._iterations import hooi
from ._components import times

MOST_STEPS = 1000
SETTLED = 1e-4  # of the squared misfit: a step that gains less, and had momentum, is the last
EXACT = 1e-24  # of the squared norm


def with_offsets(
    values: Any, core: Any, factors: dict[int, Any], gains: Any, axes: tuple[int, ...]
) -> Any:
    """From a model of `values`, the best one plus `gains` times an offset constant along `axes`.

    It is expectation maximisation with Nesterov's momentum, which restarts if the misfit rises.
    """
    seen, model = ~np.isnan(values), times(core, factors)
    weights = (gains**2).sum(axes, keepdims=True)
    weights = gains / np.where(weights > 0, weights, 1)
    ranks = {mode: factor.shape[1] for mode, factor in sorted(factors.items())}
    start: Any = [np.linalg.qr(factors[mode])[0] for mode in ranks]
    guess, offsets, streak = model, 0.0, 0
    misfit, least = (np.nansum(abs(x) ** 2) for x in (values - model, EXACT**0.5 * values))
    for _ in range(MOST_STEPS):
        filled = np.where(seen, values, guess)
        start = hooi(filled - offsets, ranks, init=start, tol=0, max_sweeps=1)
        new = start.to_tensor()
        offsets = gains * (weights * (filled - new)).sum(axes, keepdims=True)
        gain = misfit - np.nansum(abs(values - (new := new + offsets)) ** 2)
        if gain < 0 and streak:
            guess, streak = model, 0
            continue
        if gain < 0:
            break
        streak, misfit = streak + 1, misfit - gain
        model, guess = new, new + streak / (streak + 3) * (new - model)
        if misfit <= least or (gain <= SETTLED * misfit and streak > 3):
            break
    return model
