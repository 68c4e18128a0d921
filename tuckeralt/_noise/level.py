"""The level of white noise in a tensor, from the singular values of its unfoldings.

Those of an n × N matrix of noise with deviation σ follow the law of Marchenko and Pastur, and end
at σ (√n + √N). A signal of low rank adds a few above that edge, and leaves the others to the noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

MARGIN = 5  # in the scale of the Tracy–Widom law: noise exceeds it less than once in 10,000 times
CLEAR = 1.5  # times the edge: a value above this is signal even if the level is a little off
GAP = 1.5  # the least ratio of two neighbouring values that parts the signal from the noise
UNLIKELY = 1e5  # noise has a ratio g above its last values about once in g^freedom times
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
    def is_whole(self) -> bool:
        return len(self.values) == min(self.rows, self.columns)

    def level_below(self, rank: int) -> tuple[float, int]:
        """σ, if all values but the first `rank` are noise, and its degrees of freedom."""
        freedom = (self.rows - rank) * (self.columns - rank)
        return sqrt((np.sum(self.values[rank:] ** 2) + self.rest) / freedom), freedom

    def above(self, level: float) -> int:
        """How many values stand above noise of this level."""
        return int(np.count_nonzero(self.values > level * edge(self.rows, self.columns)))


def edge(rows: int, columns: int) -> float:
    """What the largest singular value of unit noise seldom exceeds (Johnstone, 2001)."""
    a, b = (rows - 0.5) ** 0.5, (columns - 0.5) ** 0.5
    return sqrt((a + b) ** 2 + MARGIN * (a + b) * (1 / a + 1 / b) ** (1 / 3))


def noise_level(modes: Sequence[Unfolded]) -> float:
    """σ, from the mode that gives least, since signal can only raise an estimate."""
    if not (modes := [mode for mode in modes if len(mode.values) > 1]):
        return 0.0
    rough = min(
        _from_quartile(mode) if mode.is_whole else mode.level_below(len(mode.values))[0]
        for mode in modes
    )
    if (gap := _below_gaps([mode for mode in modes if mode.is_whole])) is not None and gap < rough:
        rough = gap
    return min((_refined(mode, rough) for mode in modes), default=rough)


def _from_quartile(mode: Unfolded) -> float:
    """The lower quartile of the values, over that of the law."""
    short, long = sorted([mode.rows, mode.columns])
    at, root = short - 1 - short // 4, (short / long) ** 0.5
    angles = (np.arange(512) + 0.5) * np.pi / 512
    squares = 1 + root**2 - 2 * root * np.cos(angles)  # in this variable the density is smooth
    shares = np.cumsum(np.sin(angles) ** 2 / squares)
    expected = np.interp((short - at - 0.5) / short, shares / shares[-1], squares)
    return float(mode.values[at] / (long * expected) ** 0.5)


def _below_gaps(modes: Sequence[Unfolded]) -> float | None:
    """σ, where the ranks are so high that the quartile is signal, but two modes show a gap."""
    found = []
    for mode in modes:
        values = mode.values
        for rank in range(max(1, len(values) * 3 // 4), len(values)):
            level, freedom = mode.level_below(rank)
            if values[rank - 1] > GAP * UNLIKELY ** (1 / freedom) * values[rank]:
                found.append((level, len(values) - rank))
                break
    for least, _ in sorted(found):
        alike = [count for level, count in found if least <= level <= AGREEMENT * least]
        if len(alike) > 1 and sum(alike) >= LEAST_BELOW_GAPS:
            return least
    return None


def _refined(mode: Unfolded, rough: float) -> float:
    """An upper bound on σ, from all values that are not significant beside those below them.

    The test is that of Kritchman and Nadler (2008).
    """
    for rank in range(mode.above(CLEAR * rough), len(mode.values)):
        level, freedom = mode.level_below(rank)
        if mode.values[rank] <= level * edge(mode.rows - rank, mode.columns - rank):
            return level * (1 + 1 / sqrt(freedom))
    return np.inf if mode.is_whole else mode.level_below(len(mode.values))[0]
