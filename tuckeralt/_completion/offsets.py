"""A mean and an offset for each slice, fitted together with the Tucker model.

The prediction for entry (i, j, k) is μ + a[i] + b[j] + c[k] + B̂[i, j, k]. The offsets of each mode
are shrunk towards zero as if every slice had a few more observations, all equal to the mean.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.coordinates import Coords
from .._base.linalg import Factors, adjoint, multiply
from .least_squares import LeastSquares, Listing, Model

TOLERANCE = 1e-12  # of the residual of the normal equations, relative to their right-hand side
ESTIMATES = 12  # fixed-point steps for the shrinkage, which is needed to one digit only
SHRINKAGE_RANGE = 1e-8, 1e6  # in observations: the equations stay definite, and finite


class Offsets:
    """Ridge regression of the values on the slices that they lie in. It runs on the host.

    Parameters
    ----------
    coords : ndarray
        The entries, order × count.
    shape : tuple of int
        The shape of the tensor.
    weights : ndarray, optional
        One for each entry.

    Attributes
    ----------
    shrinkage : ndarray
        For each mode, the weight of the squared norm of its offsets in the cost.
    """

    def __init__(self, coords: Coords, shape: tuple[int, ...], weights: Any = None) -> None:
        from scipy.sparse import diags_array

        self._sizes, self._ends = np.array(shape), np.cumsum([1, *shape])
        roots = np.ones(coords.shape[1]) if weights is None else np.sqrt(weights)
        self._design = diags_array(roots) @ self._indicators(coords)
        self._normal = (self._design.T @ self._design).tocsr()
        self._mean_weight = float(np.mean(roots**2))
        self.shrinkage: NDArray[Any] = np.full(len(shape), self._mean_weight)
        self._last: Any = None

    def fit(self, weighted: Any) -> tuple[Any, Any, float]:
        """Fit values that have been multiplied by the square roots of their weights.

        Returns
        -------
        coefficients : ndarray
            The mean, followed by the offsets of each mode.
        residual : ndarray
            What they leave of `weighted`.
        penalty : float
            The cost of the offsets' size.
        """
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import cg

        penalties = np.append(0.0, np.repeat(self.shrinkage, self._sizes))
        matrix = self._normal + diags_array(penalties)
        jacobi = diags_array(1 / matrix.diagonal())
        found = cg(matrix, self._design.T @ weighted, self._last, rtol=TOLERANCE, M=jacobi)[0]
        self._last = found
        return found, weighted - self._design @ found, float(penalties @ abs(found) ** 2)

    def estimate_shrinkage(self, weighted: Any) -> None:
        """Set `shrinkage` to the variance of the residual over that of each mode's offsets.

        This is the empirical Bayes estimate, by MacKay's fixed-point iteration.
        """
        totals = self.split(self._normal.diagonal())[1]
        least, most = (bound * self._mean_weight for bound in SHRINKAGE_RANGE)
        for _ in range(ESTIMATES):
            found, residual, _ = self.fit(weighted)
            pairs = zip(totals, self.shrinkage, strict=True)
            freedom = np.array([np.sum(total / (total + weight)) for total, weight in pairs])
            noise = np.sum(abs(residual) ** 2) / max(len(residual) - 1 - freedom.sum(), 1)
            spread = np.array([np.sum(abs(part) ** 2) for part in self.split(found)[1]]) / freedom
            ratio = np.divide(
                noise, spread, np.full(len(spread), most), where=spread * most > noise
            )
            self.shrinkage = np.maximum(ratio, least)

    def at(self, coefficients: Any, coords: Coords) -> Any:
        """The mean plus the offsets, at any entries."""
        return self._indicators(coords) @ coefficients

    def split(self, coefficients: Any) -> tuple[Any, list[Any]]:
        """The mean, and the offsets of each mode."""
        return coefficients[0], np.split(coefficients, self._ends[:-1])[1:]

    def _indicators(self, coords: Coords) -> Any:
        """A row for each entry, with a 1 for the mean and for each of its slices."""
        from scipy.sparse import csr_array

        order, count = coords.shape
        columns = np.vstack([np.zeros(count, np.int64), coords + self._ends[:-1, None]]).T.ravel()
        starts = np.arange(count + 1) * (order + 1)
        return csr_array((np.ones(len(columns)), columns, starts), shape=(count, self._ends[-1]))


class WithOffsets(LeastSquares):
    """Least squares in which every model comes with the offsets that suit it best.

    Parameters
    ----------
    backend, entries, ridge
        As for `LeastSquares`.
    shrinkage : float
        That of the offsets, as a multiple of the estimate from the values.
    """

    def __init__(
        self, backend: Backend, entries: Listing, ridge: float = 0.0, shrinkage: float = 1.0
    ) -> None:
        super().__init__(backend, entries, ridge)
        self.offsets = Offsets(entries.coords, entries.shape, self.weights)
        self.offsets.estimate_shrinkage(backend.to_numpy(self.known.values))
        self.offsets.shrinkage *= shrinkage

    def model(self, core: Array, factors: Factors) -> Model:
        _, residual, penalty = self._offsets_for(core, factors)
        return Model(core, factors, self.backend.asarray(residual, self.known.dtype), penalty)

    def zero_residual(self) -> Array:
        residual = self.offsets.fit(self.backend.to_numpy(self.known.values))[1]
        return self.backend.asarray(residual, self.known.dtype)

    def sweep(
        self, model: Model, modes: Iterable[int], error: float, noise: float = 0.0
    ) -> tuple[Model, list[Array]]:
        model, gradients = super().sweep(model, modes, error, noise)
        return self.model(model.core, model.factors), gradients

    def as_tucker(self, core: Array, factors: Factors) -> tuple[Array, Factors]:
        """The model plus its offsets, as one Tucker model.

        Each factor gains up to two columns, which span a constant and the offsets of its mode.
        """
        backend, dtype = self.backend, self.known.dtype
        mean, offsets = self.offsets.split(self._offsets_for(core, factors)[0])
        wider, terms = Factors(), Factors()
        for mode, offset in enumerate(offsets):
            terms[mode] = backend.asarray(np.c_[np.ones(len(offset)), offset], dtype)
            if mode in factors:
                wider[mode] = backend.qr(backend.concatenate([factors[mode], terms[mode]], 1))[0]
                terms[mode] = adjoint(wider[mode]) @ terms[mode]
        # The sum takes the offsets of one mode at a time, and the constants of all the others.
        chosen = reduce(np.add.outer, [np.arange(2)] * len(offsets))
        baseline = backend.asarray(np.where(chosen == 0, mean, chosen == 1), dtype)
        core = multiply(backend, core, {m: adjoint(wider[m]) @ factors[m] for m in factors})
        return core + multiply(backend, baseline, terms), wider

    def _offsets_for(self, core: Array, factors: Factors) -> tuple[Any, Any, float]:
        return self.offsets.fit(self.backend.to_numpy(super().model(core, factors).residual))
