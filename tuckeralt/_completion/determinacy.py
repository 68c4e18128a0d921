"""Whether the observed entries determine a model.

A fit that they do not determine uses its freedom where nothing is observed, and grows there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._base.linalg import adjoint, dot, multiply
from .._core.loop import Fit
from .._core.workspace import storage
from .incomplete import Incomplete

INFLATED = 1.5  # times the root mean square of the observed values: more is seldom chance
AMPLE_OBSERVATIONS = 2  # observed entries for each unknown: with fewer, any start may fit them
EXACT_SQUARED_ERROR = (
    1e-8  # a squared relative error that a wrong model does not reach on ample entries
)


class Determinacy(NamedTuple):
    """The signs that one fit gives."""

    inflation: float
    """The root mean square of the model over the whole tensor, over that of the observed values."""
    has_ample_entries: bool
    is_exact: bool

    @property
    def is_doubtful(self) -> bool:
        """Whether the model is far larger off the observed entries than these can vouch for."""
        return self.inflation > INFLATED and not (self.has_ample_entries and self.is_exact)


def unknowns(shape: Sequence[int], ranks: Mapping[int, int]) -> int:
    """The degrees of freedom of a model: its entries, less a change of basis in each mode."""
    return int(storage(shape, ranks) - sum(rank * rank for rank in ranks.values()))


def determinacy(data: Incomplete, fit: Fit) -> Determinacy:
    """Compare the size of a model with that of the entries which it was fitted to."""
    backend, core, factors = data.known.backend, fit.core, fit.factors
    needed = AMPLE_OBSERVATIONS * unknowns(
        data.known.shape, {m: f.shape[1] for m, f in factors.items()}
    )
    core, factors = data.as_tucker(core, factors)
    grams = {mode: adjoint(factor) @ factor for mode, factor in factors.items()}
    energy = abs(float(backend.to_numpy(dot(backend, core, multiply(backend, core, grams)))))
    inflation = (data.density * energy / (float(data.energy()) or 1.0)) ** 0.5
    return Determinacy(inflation, data.count >= needed, bool(fit.error <= EXACT_SQUARED_ERROR))
