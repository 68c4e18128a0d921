"""The typical size of the residual at each entry, estimated so that outliers hardly affect it."""

from __future__ import annotations

from functools import reduce
from operator import mul

import numpy as np

from tuckeralt_backends import Array, Backend

WINSORISED = 1.5  # in deviations: a larger residual counts as this large, so half may be outliers
NORMAL_MEAN = 0.7393  # of min(|z|, 1.5), for a standard normal z
PRIOR_ENTRIES = 20  # each slice counts this many typical entries beside its own


class Scales:
    """A deviation for each entry: a common one, times a factor for each of its slices.

    Real data is noisier in some bands, frames or samples than in others. With one deviation for
    all, those would be set aside whole.
    """

    def __init__(
        self, backend: Backend, seen: Array, counted: Array, level: float, floor: float
    ) -> None:
        """From the guess `level`. Entries that are `seen` but not `counted` pass for typical."""
        self._backend, self.counted, self._floor = backend, counted, floor
        self._level, self._factors = level, [np.ones(size) for size in counted.shape]
        self._counts = [self._sums(counted, mode) for mode in range(counted.ndim)]
        self._typical = [
            PRIOR_ENTRIES + self._sums(seen & (counted == 0), m) for m in range(seen.ndim)
        ]

    @property
    def level(self) -> float:
        return max(self._level, self._floor)

    def standardised(self, sizes: Array) -> Array:
        """The residuals' moduli over their deviations, after one more step of the estimate."""
        backend, counted = self._backend, sizes * self.counted
        cap = backend.asarray(np.full((1,) * sizes.ndim, WINSORISED), backend.dtype(sizes))
        for mode, counts in enumerate(self._counts):
            ratios = self._ratios(counted)
            sums = self._sums(backend.where(ratios > WINSORISED, cap, ratios), mode) / NORMAL_MEAN
            prior = self._typical[mode] * sums.sum() / counts.sum() + np.finfo(float).tiny
            factors = (self._factors[mode] * sums + prior) / (counts + self._typical[mode])
            typical = float(np.median(factors[counts > 0]))
            self._level = self.level * typical
            self._factors[mode] = np.maximum(factors / typical, 1)
        return self._ratios(sizes)

    def _ratios(self, sizes: Array) -> Array:
        backend, dtype = self._backend, self._backend.dtype(sizes)
        factors = [backend.asarray(factor, dtype) for factor in np.ix_(*self._factors)]
        return sizes / reduce(mul, factors, self.level)

    def _sums(self, array: Array, mode: int) -> Array:
        others = tuple(axis for axis in range(array.ndim) if axis != mode)
        return self._backend.to_numpy(array.sum(others)).astype(np.float64)
