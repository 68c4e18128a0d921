"""Least squares on a sample of a mask's entries, to propose a model where filling in went astray.

Filling in can fit its own guesses and stay there. Least squares has no guesses, but costs far more
for each entry. So it sees only a sample, and its model is then judged on all observed entries.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, times_power_of_two
from .determinacy import unknowns
from .filled import Filled
from .growth import grown
from .least_squares import LeastSquares, Listing, working_bytes

RELIABLE_SHARE = 0.6  # of the entries: with more observed, the guesses seldom mislead
SAMPLED = 10  # entries for each unknown
SMALL_DESIGN = 2**15  # sampled entries times the rank: so few are always affordable
DESIGN_SHARE = 0.1  # of the tensor's size: a larger design takes longer than filling in


def from_sample(
    filled: Filled, ranks: Mapping[int, int], rng: np.random.Generator, share: float
) -> tuple[Array, Factors] | None:
    """The model that least squares grows at `ranks`, unless that is needless or costs too much.

    Its design matrix may have `share` of the tensor's entries.
    """
    backend, known, total = filled.known.backend, filled.known, filled.count
    if not ranks or total > RELIABLE_SHARE * known.size:
        return None
    count = min(total, SAMPLED * unknowns(known.shape, ranks))
    if count * max(ranks.values()) > max(SMALL_DESIGN, share * known.size):
        return None
    if working_bytes(known.shape, count, known.dtype, ranks) > backend.free_bytes():
        return None
    coords, values = filled.sample(count / total, rng)
    if not values.any():
        return None
    problem = LeastSquares(backend, Listing(coords, values, known.shape))
    problem.known.energy()  # which settles its scale
    model = grown(problem, ranks, rng)
    core = times_power_of_two(backend, model.core, -problem.known.exponent)
    return core, model.factors
