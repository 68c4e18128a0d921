"""A scikit-learn transformer. It needs the extra tuckeralt[sklearn]."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ._base.arrays import refuse_masked
from ._base.extras import require
from ._base.labels import Dims, dims_of, in_order_of
from ._base.tracing import not_compiled
from ._calls import checks
from ._calls.checks import Integers, Rank
from ._tucker import tucker

require("sklearn", "sklearn")

from sklearn import base, utils  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["MultilinearPCA"]
_ARRAYS = {"allow_nd": True, "dtype": [np.float64, np.float32]}
_BLOCK_ENTRIES = 2**18  # converted to double precision at a time, so as not to copy all the data
_BASES: Any = base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator


class MultilinearPCA(*_BASES):  # type: ignore[misc]
    """PCA along each mode of samples that are tensors. A sample's core gives its features.

    Parameters
    ----------
    rank : int, sequence of int or float, optional
        The rank of one sample, as for `tuckeralt.tucker`. With neither this nor `error`, all is
        kept. A float is the share of the data's entries to store. Unlike `n_components` of
        scikit-learn's PCA, it is **not** a share of the variance: for that, use `error`.
    error : float, optional
        Instead of `rank`: a bound on the relative error of the centred training data. The
        features then explain at least 1 − error² of the variance, so what `PCA(0.97)` does is
        `MultilinearPCA(error=(1 - 0.97) ** 0.5)`.
    modes : int or sequence of int, optional
        The modes of a sample to compress; all by default.
    shape : sequence of int, optional
        The shape of a sample, for rows that come flat.
    center : bool
        Whether to subtract the mean sample.
    tol, max_sweeps, random_state
        As for `tuckeralt.tucker`, where the last is `seed`.

    Attributes
    ----------
    factors_ : list of numpy.ndarray
        The n × k factor of each of `modes`.
    rank_ : tuple of int
        The rank of each of `modes`.
    mean_ : numpy.ndarray
        The mean sample, or zeros without `center`.
    n_iter_ : int
        The number of sweeps.
    explained_variance_, explained_variance_ratio_ : numpy.ndarray
        The variance of each feature, and its share of the data's.

    Examples
    --------
    >>> images = np.random.default_rng(0).standard_normal((50, 8, 8))
    >>> MultilinearPCA((3, 2)).fit_transform(images).shape
    (50, 6)
    >>> pca = MultilinearPCA(error=(1 - 0.97) ** 0.5).fit(images)  # as PCA(0.97)
    >>> bool(pca.explained_variance_ratio_.sum() >= 0.97)
    True
    """

    _dims: Dims = ()

    def __init__(
        self,
        rank: Rank | None = None,
        *,
        error: float | None = None,
        modes: Integers | None = None,
        shape: Any = None,
        center: bool = True,
        tol: float | None = None,
        max_sweeps: int = 2000,
        random_state: Any = 0,
    ) -> None:
        self.rank, self.error, self.modes, self.shape = rank, error, modes, shape
        self.center, self.tol, self.max_sweeps = center, tol, max_sweeps
        self.random_state = random_state

    @not_compiled
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the mean sample and the factors.

        Parameters
        ----------
        X : array-like, shape (samples, ...)
            The training samples.
        y : None
            Ignored.

        Returns
        -------
        MultilinearPCA
            This estimator.
        """
        refuse_masked(X, "X")
        self._dims = dims_of(X)
        X = validation.validate_data(self, X, **_ARRAYS)
        self._given = X.shape[1:]
        if self.shape is not None and prod(self.shape) != prod(self._given):
            raise ValueError(f"shape is {tuple(self.shape)}, but a sample has shape {self._given}")
        X = X.reshape(len(X), *(self._given if self.shape is None else self.shape))
        mean = X.mean(0, np.float64).astype(X.dtype)
        self.mean_ = mean if self.center else np.zeros_like(mean)
        modes = [mode + 1 for mode in checks.modes_for(self.rank, self.modes, mean.ndim)]
        if isinstance(self.rank, list | tuple) and len(self.rank) != len(modes):
            raise ValueError(f"rank is {self.rank}, but a sample has {len(modes)} modes to reduce")
        rank = max(mean.shape) if self.rank is None and self.error is None else self.rank
        if isinstance(rank, Mapping):  # its keys are the modes of one sample
            rank = list(checks.ranks(rank, mean.shape, [mode - 1 for mode in modes]).values())
        state = self.random_state
        seed = None if state is None else utils.check_random_state(state).randint(2**31 - 1)
        options: Any = {"tol": self.tol, "max_sweeps": self.max_sweeps, "seed": seed}
        result = tucker(X - self.mean_, rank, error=self.error, modes=modes, **options)

        self.factors_, self.rank_, self.n_iter_ = result.factors, result.rank, result.sweeps
        self._model = replace(result, core=result.core[:1].copy())
        self._n_features_out = self._model.core.size
        variances, total = _variances(result.core), _variances(X).sum()
        self.explained_variance_ = variances.astype(X.dtype)
        self.explained_variance_ratio_ = (variances / (total or 1)).astype(X.dtype)
        return self

    @not_compiled
    def transform(self, X: Any) -> NDArray[Any]:
        """Project samples on the factors.

        Parameters
        ----------
        X : array-like, shape (samples, ...)
            Samples of the shape that `fit` was given.

        Returns
        -------
        numpy.ndarray, shape (samples, features)
            The core of each centred sample, flattened.
        """
        validation.check_is_fitted(self)
        refuse_masked(X, "X")
        X = validation.validate_data(self, in_order_of(self._dims, X), reset=False, **_ARRAYS)
        if X.shape[1:] != self._given:
            raise ValueError(
                f"the samples have shape {X.shape[1:]}; those of fit had {self._given}"
            )
        core = self._model.transform(X.reshape(len(X), *self.mean_.shape) - self.mean_)
        return np.asarray(core, X.dtype).reshape(len(X), -1)

    @not_compiled
    def inverse_transform(self, X: Any) -> NDArray[Any]:
        """Approximate the samples that have these features.

        Parameters
        ----------
        X : array-like, shape (samples, features)
            Features, as `transform` returns them.

        Returns
        -------
        numpy.ndarray, shape (samples, ...)
            Samples of the shape that `fit` was given.
        """
        validation.check_is_fitted(self)
        refuse_masked(X, "X")
        X = validation.check_array(X, dtype=_ARRAYS["dtype"])
        if X.shape[1] != self._n_features_out:
            raise ValueError(f"X has {X.shape[1]} features; expected {self._n_features_out}")
        samples = self._model.inverse_transform(X.reshape(len(X), *self._model.core.shape[1:]))
        return np.asarray(samples + self.mean_, X.dtype).reshape(len(X), *self._given)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _variances(samples: NDArray[Any]) -> NDArray[np.float64]:
    """The variance of each entry, flat. In single precision, NumPy's sums down axis 0 drift."""
    mean = samples.mean(0, np.float64)
    squares = np.zeros_like(mean)
    for rows in utils.gen_batches(len(samples), 1 + _BLOCK_ENTRIES // mean.size):
        squares += np.square(samples[rows] - mean).sum(0)
    return np.ravel(squares / max(1, len(samples) - 1))
