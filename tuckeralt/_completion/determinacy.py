"""Whether the observed entries determine a model.

There are two signs that they do not. A fit uses its freedom where nothing is observed, and grows
or leaves the range of the data there. And sweeps converge most slowly along the change of the model
that the observed entries see least, so the last sweeps show that change, as in a power iteration.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from tuckeralt_backends import Array

from .._base.cached import cached_property
from .._base.linalg import Factors, adjoint, dot, in_common_bases, multiply
from .._core.loop import Fit
from .._core.measures import SweepStatistics
from .._core.state import State, Sweep
from .._core.workspace import storage
from .incomplete import Incomplete

INFLATED = 1.5  # times the root mean square of the observed values: more is seldom chance
AMPLE_OBSERVATIONS = 2  # observed entries for each unknown: with fewer, any start may fit them
EXACT_SQUARED_ERROR = 1e-8  # a wrong model does not come this near to ample entries
ILL_CONDITIONED = 6  # an amplification that masks with scattered holes stay below
LOOSE = 0.5  # of the data's norm: a change this large must not hide in the error
OVERSHOOT = 0.5  # of the range of the observed values
EXACT_ERROR, NEARLY_EXACT = 1e-5, 3e-3  # relative errors


class Determinacy(NamedTuple):
    """The signs that one fit gives."""

    inflation: float
    """The root mean square of the model over the whole tensor, over that of the observed values."""
    has_ample_entries: bool
    error: float
    amplification: float

    @property
    def is_certain(self) -> bool:
        return self.has_ample_entries and self.error**2 <= EXACT_SQUARED_ERROR

    @property
    def is_inflated(self) -> bool:
        """Whether the model is far larger off the observed entries than these can vouch for."""
        return self.inflation > INFLATED and not self.is_certain

    @property
    def freedom(self) -> float:
        """The relative change of the model that the observed entries see only as its error."""
        return self.error * self.amplification

    @property
    def is_nearly_exact(self) -> bool:
        """Whether it is ill-conditioned and just short of exact, as poor local optima are."""
        return self.amplification > ILL_CONDITIONED and EXACT_ERROR < self.error < NEARLY_EXACT

    @property
    def is_loose(self) -> bool:
        """Whether the missing entries may be far less accurate than the error suggests."""
        is_free = self.amplification > ILL_CONDITIONED and self.freedom > LOOSE
        return is_free or self.is_nearly_exact


def unknowns(shape: Sequence[int], ranks: Mapping[int, int], fixed: Collection[int] = ()) -> int:
    """The degrees of freedom of a model: its entries, less a change of basis in each free mode."""
    known = sum(k * (shape[mode] if mode in fixed else k) for mode, k in ranks.items())
    return int(storage(shape, ranks) - known)


def determinacy(data: Incomplete, fit: Fit) -> Determinacy:
    """Compare the size of a model with that of the entries which it was fitted to."""
    backend, core, factors = data.known.backend, fit.core, fit.factors
    ranks = {mode: factor.shape[1] for mode, factor in factors.items()}
    is_ample = data.count >= AMPLE_OBSERVATIONS * unknowns(data.known.shape, ranks)
    core, factors = data.as_tucker(core, factors)
    grams = {mode: adjoint(factor) @ factor for mode, factor in factors.items()}
    energy = abs(float(backend.to_numpy(dot(backend, core, multiply(backend, core, grams)))))
    inflation = (data.density * energy / (float(data.energy()) or 1.0)) ** 0.5
    sweep = fit.step.sweep if fit.step else None
    amplification = sweep.amplification if isinstance(sweep, Remembered) else 1.0
    return Determinacy(inflation, is_ample, float(fit.error) ** 0.5, amplification)


def overshoot(data: Incomplete, fit: Fit) -> float:
    """How far the model leaves the range of the observed values, as a share of that range.

    Only the end that is nearer to their mean counts. At the other, a hole may well hide a peak.
    """
    if not (ranges := data.ranges(fit.core, fit.factors)) or not ranges[0].sum():
        return 0.0
    observed, fitted = ranges
    return float((fitted - observed)[observed.argmin()] / observed.sum())


class Remembered:
    """A sweep that keeps its last models. One sweep may be undone, so it takes three."""

    def __init__(self, data: Incomplete, sweep: Sweep) -> None:
        self._data, self._sweep = data, sweep
        self._models: deque[tuple[Array, Factors]] = deque(maxlen=3)

    def __call__(self, state: State) -> SweepStatistics:
        statistics = self._sweep(state)
        self._models.append((statistics.core, state.factors))
        return statistics

    @cached_property
    def amplification(self) -> float:
        """The root mean square of their change over all entries, over that on the observed ones."""
        if len(self._models) < 3:
            return 1.0
        data, backend = self._data, self._data.known.backend
        (old_core, old), _, (new_core, new) = self._models
        before, after = in_common_bases(backend, (old_core, old), (new_core, new))
        whole = float(backend.to_numpy(backend.squared_norm(after - before)))
        seen = data.observed_change((old_core, old), (new_core, new)) + data.ridge * whole
        return float((data.density + data.ridge) * whole / seen) ** 0.5 if seen else 1.0
