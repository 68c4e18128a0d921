"""The ranks that stand above the noise, where entries are missing.

The holes are filled with a model plus noise of the residual's size. The noise is then white
whatever the pattern of the holes, and what the model lacks shows as it would in a whole tensor.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod, sqrt
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import epsilon, gaussian
from .._completion.determinacy import AMPLE_OBSERVATIONS, unknowns
from .._completion.imputing import Imputing, Observed
from .._core import starts, stopping, sweeps, updates
from .._core.canonical import canonical_fit
from .._core.choice import HosvdPlan
from .._core.loop import Fit, Step, iterate
from .._core.state import State
from .._tensors.memory import InMemory
from .level import worth_keeping
from .ranks import Signal, rounding_level, signal_in

MOST_ROUNDS, MOST_SWEEPS = 40, 200
# Of the strongest component that the model lacks. A weaker one may only be that one's trace in the
# holes, and a rank that is too high lets the model learn its own guesses.
COMPARABLE = 0.7
LOOSE_FIT = 1e-5  # of the error at the ranks before: less may be that of the sweeps, not the model


def signal_among(
    data: Observed,
    seen: Array,
    modes: Sequence[int],
    eps: float,
    rng: np.random.Generator,
    noise: float | None = None,
) -> Signal:
    """Fit models of rising rank until nothing more shows, and then drop what is not needed."""
    backend, shape, dtype = data.backend, data.known.shape, data.known.dtype
    draws = gaussian(backend, rng, shape, dtype) * (seen == 0) / sqrt(1 + (dtype.kind == "c"))
    exact, fit = rounding_level(eps) ** 2, _fitted(data, dict.fromkeys(modes, 1))
    if _is_noise(data, fit, noise):
        return Signal(fit.factors, _level(data, fit, noise), is_absent=True)
    for _ in range(MOST_ROUNDS):
        if fit.error <= exact:
            break
        noisy = InMemory(backend, data.tensor.array() + _level(data, fit, noise) * draws)
        most = 2 * max(_ranks(fit).values()) + 2
        ranks = _raised(_ranks(fit), signal_in(noisy, modes, eps, noise, most).values)
        if ranks == _ranks(fit) or data.count < AMPLE_OBSERVATIONS * unknowns(shape, ranks):
            break
        exact = max(rounding_level(eps) ** 2, LOOSE_FIT**2 * fit.error)
        fit = _fitted(data, ranks)
    for mode in modes:
        while (lower := _without_last(data, fit, mode, exact, noise)) is not None:
            fit = lower
    return Signal(fit.factors, _level(data, fit, noise), is_absent=False)


def _ranks(fit: Fit) -> dict[int, int]:
    return {mode: factor.shape[1] for mode, factor in fit.factors.items()}


def _raised(ranks: Mapping[int, int], values: Mapping[int, Any]) -> dict[int, int]:
    """With the strongest of the components whose singular values lie beyond these ranks."""
    new = {mode: values.get(mode, np.zeros(0))[rank:] for mode, rank in ranks.items()}
    least = COMPARABLE * max(each.max(initial=0) for each in new.values())
    return {mode: rank + int((new[mode] > least).sum()) for mode, rank in ranks.items()}


def _without_last(
    data: Observed, fit: Fit, mode: int, exact: float, noise: float | None
) -> Fit | None:
    """The fit at one rank less, if that loses no more than a component of noise would."""
    size, rank = fit.factors[mode].shape
    if rank == 1:
        return None
    of_noise = (_level(data, fit, noise) * worth_keeping(size, prod(fit.core.shape) // rank)) ** 2
    lower = _fitted(data, _ranks(fit) | {mode: rank - 1})
    if lower.error <= max(exact, fit.error + of_noise / float(data.energy())):
        return lower
    data.guess_from(fit.core, fit.factors)
    return None


def _fitted(data: Observed, ranks: Mapping[int, int]) -> Fit:
    """From the guesses that the last fit has left, which it then replaces."""
    thin = {mode: rank for mode, rank in ranks.items() if rank < data.known.shape[mode]}
    start = starts.hosvd(data.tensor, HosvdPlan(list(thin)), starts.by_passes_if_long(thin))
    sweep = Imputing(sweeps.gauss_seidel(updates.hooi), data)
    step = Step(sweep, stopping.when_settled(None, epsilon(data.known.dtype)))
    fit = iterate(State(start, list(thin), data.energy()), step, MOST_SWEEPS)
    fit = canonical_fit(fit, ranks, data)
    data.guess_from(fit.core, fit.factors)
    return fit._replace(factors={mode: fit.factors[mode] for mode in ranks})


def _level(data: Observed, fit: Fit, noise: float | None) -> float:
    """The known `noise`, or the residual's deviation with the degrees of freedom allowed for."""
    if noise is not None:
        return noise
    freedom = max(1, data.count - unknowns(data.known.shape, _ranks(fit)))
    return sqrt(fit.error * data.energy() / freedom)


def _is_noise(data: Observed, fit: Fit, noise: float | None) -> bool:
    """Whether a model of rank 1 explains no more than it would of noise."""
    explained = max(0.0, float((1 - fit.error) * data.energy()))
    sides = [*(factor.shape[0] for factor in fit.factors.values()), prod(fit.core.shape)]
    return sqrt(explained) <= _level(data, fit, noise) * (1 + sum(map(sqrt, sides)))
