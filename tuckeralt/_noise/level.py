"""The level of white noise in a tensor, from the singular values of its unfoldings.

Those of an n × N matrix of noise with deviation σ follow the law of Marchenko and Pastur, and end
at σ (√n + √N). A signal of low rank adds a few above that edge, and leaves the others to the noise.
The values may have a leading axis, for the items of a batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

MARGIN = 5  # in the scale of the Tracy–Widom law: noise exceeds it less than once in 10,000 times
CLEAR = 1.5  # times the edge: a value above this is signal even if the level is a little off
GAP = 1.5  # the least ratio of two neighbouring values that parts the signal from the noise
UNLIKELY = 1e5  # noise has a ratio g above its last values about once in g^freedom times
OF_MATRIX_THRESHOLD = 0.9  # a mode that loses a component also loses it for the other modes
AGREEMENT = 2  # the ratio within which two modes' gaps show the same noise
LEAST_BELOW_GAPS = 3  # values in all modes: centring along a mode also leaves one


class Unfolded(NamedTuple):
    """The singular values of a matrix, descending, and its two sides."""

    values: Any
    rows: int
    columns: int
    rest: float = 0.0
    """The sum of the squares of those that are left out, if only the largest are listed."""

    @property
    def known(self) -> int:
        return int(self.values.shape[-1])

    @property
    def is_whole(self) -> bool:
        return self.known == min(self.rows, self.columns)

    def levels(self) -> tuple[Any, Any]:
        """For each rank, σ if all values from that one on are noise; and its degrees of freedom."""
        ranks = np.arange(self.known)
        freedom = (self.rows - ranks) * (self.columns - ranks * 1.0)
        tails = np.cumsum(self.values[..., ::-1] ** 2, -1)[..., ::-1] + self.rest
        return np.sqrt(tails / freedom), freedom

    def level_of_rest(self) -> float:
        """σ, if the values that are left out are noise."""
        return float(np.sqrt(self.rest / (self.rows - self.known) / (self.columns - self.known)))

    def above(self, level: Any) -> Any:
        """How many values stand above noise of this level."""
        return (self.values > np.expand_dims(level, -1) * edge(self.rows, self.columns)).sum(-1)


def edge(rows: Any, columns: Any) -> Any:
    """What the largest singular value of unit noise seldom exceeds (Johnstone, 2001)."""
    a, b = (rows - 0.5) ** 0.5, (columns - 0.5) ** 0.5
    return ((a + b) ** 2 + MARGIN * (a + b) * (1 / a + 1 / b) ** (1 / 3)) ** 0.5


def worth_keeping(rows: Any, columns: Any) -> Any:
    """The singular value below which a component brings more noise than signal, for unit noise.

    It is near the threshold of Gavish and Donoho (2014) for one matrix.
    """
    long = np.maximum(rows, columns)
    ratio = np.minimum(rows, columns) / long
    square = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + (ratio**2 + 14 * ratio + 1) ** 0.5)
    return np.maximum(OF_MATRIX_THRESHOLD * (square * long) ** 0.5, edge(rows, columns))


def noise_level(modes: Sequence[Unfolded]) -> Any:
    """σ, from the mode that gives least, since signal can only raise an estimate."""
    if not (modes := [mode for mode in modes if mode.known > 1]):
        return 0.0
    guesses = [_from_quartile(mode) if mode.is_whole else mode.level_of_rest() for mode in modes]
    rough = np.minimum(np.min(guesses, 0), _below_gaps([mode for mode in modes if mode.is_whole]))
    return np.min([_refined(mode, rough) for mode in modes], 0)


def _from_quartile(mode: Unfolded) -> Any:
    """The lower quartile of the values, over that of the law."""
    short, long = sorted([mode.rows, mode.columns])
    at, root = short - 1 - short // 4, (short / long) ** 0.5
    angles = (np.arange(512) + 0.5) * np.pi / 512
    squares = 1 + root**2 - 2 * root * np.cos(angles)  # in this variable the density is smooth
    shares = np.cumsum(np.sin(angles) ** 2 / squares)
    expected = np.interp((short - at - 0.5) / short, shares / shares[-1], squares)
    return mode.values[..., at] / (long * expected) ** 0.5


def _below_gaps(modes: Sequence[Unfolded]) -> Any:
    """σ, where the ranks are so high that the quartile is signal, but two modes show a gap."""
    found = []
    least: Any = np.inf
    for mode in modes:
        (levels, freedom), ranks = mode.levels(), np.arange(mode.known)
        is_gap = np.roll(mode.values, 1, -1) > GAP * UNLIKELY ** (1 / freedom) * mode.values
        is_gap &= ranks >= max(1, mode.known * 3 // 4)
        found.append((_first(is_gap, levels, np.inf), mode.known - is_gap.argmax(-1)))
    for candidate, _ in found:
        alike = [count * ((candidate <= x) & (x <= AGREEMENT * candidate)) for x, count in found]
        is_shared = (np.count_nonzero(alike, 0) > 1) & (sum(alike) >= LEAST_BELOW_GAPS)
        least = np.minimum(least, np.where(is_shared, candidate, np.inf))
    return least


def _refined(mode: Unfolded, rough: Any) -> Any:
    """An upper bound on σ, from all values that are not significant beside those below them.

    The test is that of Kritchman and Nadler (2008).
    """
    (levels, freedom), ranks = mode.levels(), np.arange(mode.known)
    is_noise = mode.values <= levels * edge(mode.rows - ranks, mode.columns - ranks)
    is_noise &= ranks >= np.expand_dims(mode.above(CLEAR * rough), -1)
    otherwise = np.inf if mode.is_whole else mode.level_of_rest()
    return _first(is_noise, levels * (1 + freedom**-0.5), otherwise)


def _first(holds: Any, values: Any, otherwise: float) -> Any:
    """The first of the values, along the last axis, for which a condition holds."""
    first = np.take_along_axis(values, holds.argmax(-1)[..., None], -1)[..., 0]
    return np.where(holds.any(-1), first, otherwise)
