"""What a sweep measures on its device, and what that says once it is read.

The paper's KKT residual (3.6) says how far the factors are from H P = P Ω in every mode:

    ε_KKT = Σ over the modes of ‖H P − P Ω‖_F / (‖B‖_F ‖B_ufd‖₂),   where Ω = Pᴴ H P.

(4.3) takes it at one set of factors. A sweep takes each term just before that mode's update (4.4).
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from math import isfinite, nan
from typing import Any, NamedTuple

from tuckeralt_backends import Array, Backend

from .subproblem import Subproblem

TINY = 1e-300  # turns 0/0 into 0


KktParts = tuple[Array, Array, Array]
"""The squared norms from which one mode's term is made: ‖H P − P Ω‖², ‖H P‖², and ‖Cᴴ P‖² = f."""


def kkt_term(gradient: Any, energy: Any, top_square: Any) -> Any:
    """One term, from the squares ‖H P − P Ω‖², ‖B‖² and ‖B_ufd‖₂²."""
    return (gradient / (energy + TINY) / (top_square + TINY)) ** 0.5


def _cheap_term(gradient: Any, image: Any, objective: Any) -> Any:
    """From `KktParts` as shares of ‖B‖², with ‖H P‖² / ‖Cᴴ P‖² for ‖B_ufd‖₂².

    That is a lower bound, so the term is no smaller.
    """
    return (gradient / (image / (abs(objective) + TINY) + TINY)) ** 0.5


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


Change = tuple[Array, Array, Array, KktParts]
"""One update: f after it, its gain and rounding scale, and the residual before it."""


def step_to(factor: Array, problem: Subproblem) -> Change:
    if problem.measured and problem.measured[0] is factor:
        gradient, image, before, after = problem.measured[1]
        # If C is precise, those came from its copy in double precision, and only C is rounded.
        scale = abs((after - before) * after) ** 0.5 if problem.precise else after
        return after, after - before, scale, (gradient, image, before)
    residual, after = (
        problem.backend.residual_norms(problem.P, problem.HP),
        problem.C.objective(factor),
    )
    gain, rounding_scale = problem.gain(factor, residual[2], after)
    return after, gain, rounding_scale, residual


def statistics_of(steps: Sequence[Change], objective: Array = None) -> SweepStatistics:
    """By default, f is what the last update left."""
    after, gains, scales, residuals = zip(*steps, strict=True)
    objective = after[-1] if objective is None else objective
    return SweepStatistics(residuals[0][2], objective, gains, scales, residuals)


def read(
    backend: Backend, statistics: SweepStatistics, energy: Any, last: SweepReport | None
) -> SweepReport:
    """Bring the statistics of a sweep to the host, in the one transfer that it makes."""
    previous, objective, gains, scales, residuals, misfit, *_ = statistics
    wanted = [
        previous,
        objective,
        *gains,
        *scales,
        *chain(*residuals),
        objective if misfit is None else misfit,
    ]
    if type(objective) is float and set(map(type, wanted)) == {float}:  # a kernel's, on the host
        unit = 1 / (float(energy) + TINY)
        shares: Any = [value * unit for value in wanted]
        total = sum(shares)
    else:
        values = backend.read_scalars(wanted) / (energy + TINY)
        shares, total = values if values.ndim > 1 else values.tolist(), values.sum()
    if not isfinite(total):
        raise FloatingPointError(f"a factorisation on {backend.device} gave NaN or infinity")
    previous, objective = shares[:2]
    middle = 2 + len(gains)
    gains, scales = shares[2:middle], shares[middle : (end := middle + len(scales))]
    kkt = zero = 0 * previous
    for at in range(end, len(wanted) - 1, 3):
        kkt = kkt + _cheap_term(*shares[at : at + 3])
    error, gain = shares[-1], sum(gains, zero)
    if misfit is None:
        error = (energy > 0 if type(error) is not float else bool(energy)) - objective
    rate, kkt_rate = nan, nan
    if last is not None:
        rate, kkt_rate = gain / (abs(last.gain) + 1e-150), kkt / (last.kkt + 1e-150)
    error = error * (error > 0)
    return SweepReport(
        previous, objective, gain, gains, sum(scales, zero), kkt, error, rate, kkt_rate
    )
