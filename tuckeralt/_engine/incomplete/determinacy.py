"""Whether the observed entries determine a model.

A fit that they do not determine uses its freedom where nothing is observed, and grows there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._base.linalg import adjoint, dot, multiply
from ..data import Data
from ..loop import Fit
from ..starting.ranks import storage
from .completion import Entries
from .missing import Observed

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


def determinacy(data: Data, fit: Fit) -> Determinacy:
    """Compare the size of a model with that of the entries which it was fitted to."""
    backend, core, factors = data.known.backend, fit.core, fit.factors
    needed = AMPLE_OBSERVATIONS * unknowns(
        data.known.shape, {m: f.shape[1] for m, f in factors.items()}
    )
    if isinstance(data, Entries):
        count, share = data.problem.known.stored, data.problem.density
        core, factors = data.problem.as_tucker(core, factors)
    else:
        assert isinstance(data, Observed)
        count, share = data.filled.count, data.filled.count / data.known.size
    grams = {mode: adjoint(factor) @ factor for mode, factor in factors.items()}
    energy = abs(float(backend.to_numpy(dot(backend, core, multiply(backend, core, grams)))))
    inflation = (share * energy / (float(data.energy()) or 1.0)) ** 0.5
    return Determinacy(inflation, count >= needed, bool(fit.error <= EXACT_SQUARED_ERROR))
