"""New bases for the subspaces of an ordinary Tucker model, in which it is nearly non-negative.

Replacing each factor U by U T, and the core G by its product with T⁻¹, leaves the model as it is.
So the matrices T can be chosen to make the negative parts small, with no pass over the tensor.
Sweeps cannot do that: they never leave the non-negative models, and get stuck at their boundary.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from tuckeralt_backends import get_backend

from .._base.linalg import Factors, multiply, unfold

MOST_ITERATIONS, SETTLED = 100, 1e-4  # of L-BFGS, on the logarithm of the cost
SMALL_COST = 0.1  # of the model's own squared error: another start could gain little
LEAST_COST = 1e-9  # of the squared norm
FIBRES = 4096  # about this many of the model's fibres are the candidates for a mode's columns
_HOST = get_backend("numpy")


def nearly_non_negative(core: Any, bases: Factors, squared_error: float) -> Factors:
    """For each orthonormal basis, non-negative columns near its span. All are on the host."""
    from scipy.optimize import minimize

    best, least = {mode: _interpolating(basis) for mode, basis in bases.items()}, np.inf
    if bases and (norm := np.linalg.norm(core)):
        cost = _NegativeParts(core / norm, bases)
        for changes in _starts(core / norm, bases, best):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                options = {"maxiter": MOST_ITERATIONS, "ftol": SETTLED}
                found = minimize(
                    cost, _joined(changes), jac=True, method="L-BFGS-B", options=options
                )
                if found.fun < least:
                    best, least = cost.matrices(found.x), found.fun
            if np.exp(least) <= SMALL_COST * squared_error + 2 * LEAST_COST:
                break
    return {mode: np.maximum(basis @ best[mode], 0) for mode, basis in bases.items()}


def _starts(core: Any, bases: Factors, interpolating: Factors) -> Iterator[Factors]:
    """Columns that are fibres of the model are non-negative, but need a core of either sign.

    With columns that interpolate some slices it is the other way round.
    """
    rng = np.random.default_rng(0)
    for attempt in range(3):
        if attempt == 1:
            yield interpolating
        elif all(core.size >= basis.shape[1] ** 2 for basis in bases.values()):
            yield {mode: _extreme_fibres(core, bases, mode, rng) for mode in bases}


def _interpolating(basis: Any) -> Any:
    """The T for which some rows of U T are those of the identity."""
    return np.linalg.inv(basis[_pivots(basis.T)])


def _extreme_fibres(core: Any, bases: Factors, mode: int, rng: np.random.Generator) -> Any:
    """The T for which the columns of U T are fibres of the model that lie far apart."""
    side = round(FIBRES ** (1 / (core.ndim - 1)))
    rows = {
        other: basis[rng.choice(len(basis), min(len(basis), max(side, basis.shape[1])), False)]
        for other, basis in bases.items()
        if other != mode
    }
    fibres = unfold(_HOST, multiply(_HOST, core, rows), [mode])
    fibres = fibres / (np.linalg.norm(fibres, axis=0) + LEAST_COST) ** 0.5  # weak ones count too
    return fibres[:, _pivots(fibres)]


def _pivots(matrix: Any) -> Any:
    from scipy.linalg import qr

    return qr(matrix, mode="r", pivoting=True)[1][: len(matrix)]


def _joined(changes: Factors) -> Any:
    return np.concatenate([(T / np.linalg.norm(T, axis=0)).ravel() for T in changes.values()])


class _NegativeParts:
    """About the squared error that clipping the core and the factors would add to the model."""

    def __init__(self, core: Any, bases: Factors) -> None:
        self._core, self._bases = np.ascontiguousarray(core), bases
        self._grams = {mode: _HOST.gram(unfold(_HOST, core, [mode])) for mode in bases}
        self._ends = list(accumulate(basis.shape[1] ** 2 for basis in bases.values()))

    def matrices(self, vector: Any) -> Factors:
        return {
            mode: vector[end - gram.size : end].reshape(gram.shape)
            for (mode, gram), end in zip(self._grams.items(), self._ends, strict=True)
        }

    def __call__(self, vector: Any) -> tuple[float, Any]:
        """Its logarithm and the gradient of that, for matrices T whose columns are normalised."""
        norms, changes, inverses, core = {}, {}, {}, self._core
        for mode, T in self.matrices(vector).items():
            norms[mode] = np.sqrt((T * T).sum(0))
            changes[mode] = T = T / norms[mode]
            inverses[mode] = np.linalg.inv(T)
            core = _HOST.mode_product(core, inverses[mode], mode)
        below = np.minimum(core, 0)
        cost, slopes = np.vdot(below, below) + LEAST_COST, []
        for mode, basis in self._bases.items():
            T, inverse = changes[mode], inverses[mode]
            # A column's negative part weighs as much as the slice of the model that it carries.
            slices, clipped = inverse @ self._grams[mode] @ inverse.T, np.minimum(basis @ T, 0)
            weights, squares = slices.diagonal(), (clipped * clipped).sum(0)
            cost += squares @ weights
            of_core = unfold(_HOST, below, [mode]) @ unfold(_HOST, core, [mode]).T
            slope = basis.T @ clipped * weights - inverse.T @ (squares[:, None] * slices + of_core)
            slopes.append(((slope - T * (T * slope).sum(0)) / norms[mode]).ravel())
        return np.log(cost), 2 / cost * np.concatenate(slopes)
