"""The quick fits that the search for outliers takes between its rounds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, epsilon, multiply, times_power_of_two
from .._calls.regions import take
from .._completion.imputing import Observed
from .._completion.observations import Observations
from .._core import starts, stopping, sweeps
from .._core.choice import HosvdPlan, cheapest_order
from .._core.loop import Step, iterate
from .._core.state import Start, State
from .._core.updates import iterative
from .._tensors.base import Tensor

SWEEPS = 3


class Model(NamedTuple):
    core: Array
    factors: Factors


def distances(backend: Backend, array: Array, model: Model) -> Array:
    """The modulus of each residual."""
    return abs(array - multiply(backend, *model))


def spread_part(backend: Backend, model: Model, count: int) -> Model:
    """Without the `count` components of each mode that lie on the fewest slices. One is kept."""
    core, factors = model.core, Factors()
    for mode, factor in model.factors.items():
        order = np.argsort(backend.to_numpy((abs(factor) ** 4).sum(0)))
        kept = order[: max(1, len(order) - count)]
        core, factors[mode] = take(backend, core, mode, kept), take(backend, factor, 1, kept)
    return Model(core, factors)


def fitted(
    backend: Backend, array: Array, kept: Array, ranks: Mapping[int, int], old: Model | None = None
) -> Model:
    """A few sweeps on the entries that are kept, from an HOSVD or from an earlier model."""

    def hosvd(tensor: Tensor) -> Start:
        plan = HosvdPlan(cheapest_order(tensor.shape, ranks), sequential=True)
        return starts.hosvd(tensor, plan, starts.at_ranks(ranks))

    data, rng = Observed(backend, array, kept), np.random.default_rng(0)
    if old:
        data.guess_from(times_power_of_two(backend, old.core, data.known.exponent), old.factors)
        start = Observations(data.tensor).start_at(old.factors)
    else:
        start = hosvd(data.tensor) if data.density == 1 else data.start(ranks, rng, hosvd)
    sweep = data.sweep(sweeps.gauss_seidel(iterative(rng)))
    step = Step(sweep, stopping.when_settled(None, epsilon(data.known.dtype)))
    fit = iterate(State(start, list(ranks), data.energy()), step, SWEEPS)
    return Model(times_power_of_two(backend, fit.core, -data.known.exponent), fit.factors)
