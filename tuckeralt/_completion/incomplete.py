"""What the two ways of fitting observed entries have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._calls.restarts import narrowed
from .._core.loop import Fit
from .._core.state import Start
from .observations import Observations, Starting


class Proposal(NamedTuple):
    """A model with orthonormal factors."""

    core: Array
    factors: Factors
    error: float
    """The squared relative error on all observed entries."""


class Incomplete(Observations, ABC):
    """Data of which only some entries count."""

    ridge = 0.0

    @abstractmethod
    def observed_change(self, old: tuple[Array, Factors], new: tuple[Array, Factors]) -> float:
        """The weighted squared distance between two models, over the observed entries."""

    @property
    @abstractmethod
    def count(self) -> int:
        """How many they are."""

    @property
    def density(self) -> float:
        """Their weight, as a share of the whole tensor's."""
        return self.count / self.known.size

    def as_tucker(self, core: Array, factors: Factors) -> tuple[Array, Factors]:
        """All that a fitted model predicts, as one core and its factors."""
        return core, factors

    def ranges(self, core: Array, factors: Factors) -> tuple[Any, Any] | None:
        """How far the observed values and the model reach below and above their mean, if known."""
        return None

    def penalty(self, fit: Fit) -> float:
        """What the cost of a fit holds beyond its squared error, as a share of ‖B‖²."""
        return 0.0

    def restart(self, best: Factors, free: Sequence[int], rng: np.random.Generator) -> Start:
        """A random start, which keeps the `best` factors of the modes that are not `free`."""
        return self.start_at(narrowed(self.known, best, free, rng))

    def random_start(
        self, ranks: Mapping[int, int], rng: np.random.Generator, plain: Starting
    ) -> Start:
        """The start from the random factors that `plain` draws."""
        return self.start(ranks, rng, plain)

    def proposal(self, ranks: Mapping[int, int], rng: np.random.Generator) -> Proposal | None:
        """A model from least squares, if the fit may have gone astray without it."""
        return None
