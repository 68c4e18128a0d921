"""What a sweep measures on its device, and what that says once it is read."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from .kkt import TINY, KktParts, cheap_term, parts_of
from .subproblem import Subproblem


class Step(NamedTuple):
    """One update: f after it, and as in `SweepStatistics`."""

    objective: Array
    gain: Array
    rounding_scale: Array
    residual: KktParts


class SweepStatistics(NamedTuple):
    """One sweep, in scalars that are still on the device."""

    previous: Array
    objective: Array
    gains: Sequence[Array]
    rounding_scales: Sequence[Array]
    residuals: Sequence[KktParts]
    misfit: Array = None
    """‖B − B̂‖², from a sweep that knows better than ‖B‖² − f."""
    core: Array = None
    """From a sweep whose core is not the tensor times the factors."""
    penalty: Array = 0.0
    """What the objective has lost beyond the misfit."""


class SweepReport(NamedTuple):
    """One sweep, on the host. All but `kkt` are shares of ‖B‖², for each tensor of a batch."""

    previous: Any
    """f before the sweep."""
    objective: Any
    gain: Any
    """The sum of the updates' gains η. Near an exact fit it is finer than the objective's rise."""
    gains: Sequence[Any]
    """The terms of that sum."""
    rounding_scale: Any
    """The size of the numbers whose difference is the gain. Its rounding error is ε times this."""
    kkt: Any
    error: Any
    """‖B − B̂‖²."""
    rate: Any
    """The gain over that of the sweep before, and NaN in the first sweep."""
    kkt_rate: Any


def step_to(factor: Array, problem: Subproblem) -> Step:
    residual, after = parts_of(problem), problem.C.captured(factor)
    return Step(after, *problem.gain(factor, residual.objective, after), residual)


def statistics_of(steps: Sequence[Step], objective: Array) -> SweepStatistics:
    _, gains, rounding_scales, residuals = zip(*steps, strict=True)
    return SweepStatistics(residuals[0].objective, objective, gains, rounding_scales, residuals)


def read(
    backend: Backend, statistics: SweepStatistics, energy: Any, last: SweepReport | None
) -> SweepReport:
    """Bring the statistics of a sweep to the host, in the one transfer that it makes."""
    misfit = [] if statistics.misfit is None else [statistics.misfit]
    terms = [value for residual in statistics.residuals for value in residual]
    values = backend.read_scalars(
        [
            statistics.previous,
            statistics.objective,
            *statistics.gains,
            *statistics.rounding_scales,
            *terms,
            *misfit,
        ]
    )
    if not np.isfinite(values).all():
        raise FloatingPointError(f"a factorisation on {backend.device} gave NaN or infinity")
    values = values / (energy + TINY)
    shares = iter(values if values.ndim > 1 else values.tolist())
    previous, objective = next(shares), next(shares)
    gains = list(islice(shares, len(statistics.gains)))
    gain, rounding_scale = (
        sum(gains, 0 * previous),
        sum(islice(shares, len(statistics.rounding_scales)), 0 * previous),
    )
    kkt = 0 * previous
    for _ in statistics.residuals:  # in these units, ‖B‖² is 1
        kkt = kkt + cheap_term(KktParts(*islice(shares, 3)), 1.0)
    error = next(shares, (energy > 0) - objective)
    rates = (
        (np.nan,) * 2
        if last is None
        else (gain / (abs(last.gain) + 1e-150), kkt / (last.kkt + 1e-150))
    )
    return SweepReport(
        previous, objective, gain, gains, rounding_scale, kkt, error * (error > 0), *rates
    )
