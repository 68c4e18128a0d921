"""The start and the finish of a non-negative run."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tuckeralt_backends import Array

from ..._base.linalg import Factors, multiply, transpose, unfold
from ..data import Data
from ..loop import Fit, Run
from ..run_state import Start
from .placement import Placement
from .steps import better_core, grams_of, positive, unit_columns

START_STEPS = 50  # of projected gradient for the first core, which begins at zero


def interpolating(start: Start) -> Start:
    """From orthonormal factors, those with the same spans that interpolate a few slices.

    The core is then made of the tensor's own entries, so only the factors need to be clipped.
    """
    from scipy.linalg import qr

    backend, factors = start.products.tensor.backend, Factors()
    for mode, basis in start.factors.items():
        rows = backend.to_numpy(basis).astype(np.float64)
        anchors = qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]]
        clipped = np.maximum(np.linalg.solve(rows[anchors].T, rows.T).T, 0)
        factors[mode] = backend.asarray(clipped, backend.dtype(basis))
    return with_core(replace(start, factors=factors), ())


def absolute(start: Start) -> Start:
    """From factors of either sign, their absolute values."""
    return with_core(replace(start, factors={m: abs(f) for m, f in start.factors.items()}), ())


def with_core(start: Start, fixed: Collection[int]) -> Start:
    """From non-negative factors, and from the start's core if it has one."""
    backend, core = start.products.tensor.backend, start.core
    factors = dict(start.factors)
    for mode in factors.keys() - fixed:
        if core is None:
            norms = (factors[mode] * factors[mode]).sum(0) ** 0.5
            factors[mode] = factors[mode] / (norms + (norms == 0))
        else:
            core, factors[mode] = unit_columns(backend, core, factors[mode], mode)
    if core is None:
        place = Placement(backend, start.products.tensor.shape, factors)
        target, grams = (
            place.fetch(start.products.core(factors)),
            grams_of(place.fetch_all(factors)),
        )
        zero = 0 * positive(target)
        core = place.send(better_core(place.backend, zero, target, grams, START_STEPS)[0])
    return Start(start.products, factors, error=1.0, core=core)


def finished(data: Data, run: Run, modes: Collection[int]) -> Fit:
    """The columns of `modes` in falling order of their weight in the core, and the true error."""
    backend, core, factors = data.tensor.backend, run.core, dict(run.factors)
    error = data.squared_distance(core, factors)
    for mode in modes:
        weights = backend.to_numpy(backend.squared_norm(unfold(backend, core, [mode]), 1))
        order = np.argsort(-weights, kind="stable")
        permutation: Array = backend.asarray(np.eye(len(order))[:, order], data.tensor.dtype)
        factors[mode] = factors[mode] @ permutation if mode in factors else permutation
        core = multiply(backend, core, {mode: transpose(permutation)})
    return Fit(run._replace(core=backend.contiguous(core), factors=factors), error, 0.0)
