"""The components of a model as plain arrays: their variance, their order, and varimax."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

VARIMAX_SWEEPS, VARIMAX_GAIN = 1000, 1e-15  # the least gain of a rotation, for unit columns


def times(tensor: Any, matrices: Mapping[int, Any]) -> Any:
    """The tensor times a matrix along each of some axes, those that shrink it most first."""
    for axis, matrix in sorted(matrices.items(), key=lambda m: len(m[1]) / max(1, m[1].shape[1])):
        tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)
    return tensor


def unfolded(tensor: Any, axis: int) -> Any:
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


class Components(NamedTuple):
    core: Any
    factors: dict[int, Any]
    observed_core: Any
    """The model on the observed entries alone, times each factor's conjugate transpose, and over
    the squared norm of the data."""

    def overlaps(self, axis: int) -> Any:
        """A Hermitian matrix whose diagonal holds the share of the variance of each component.

        That share is the inner product, over the observed entries, of the component and the whole
        model. For orthogonal components it is the squared norm, and the shares always add up.
        """
        products = unfolded(self.core, axis) @ unfolded(self.observed_core, axis).conj().T
        return (products + products.conj().T) / 2

    def shares(self, axis: int) -> Any:
        return self.overlaps(axis).diagonal().real

    def rotated(self, axis: int, rotation: Any) -> Components:
        """The same model in a rotated basis, largest share first, and with positive peaks."""
        shares = (rotation.conj() * (self.overlaps(axis) @ rotation)).sum(0).real
        rotation = rotation[:, np.argsort(-shares, kind="stable")]
        factor = self.factors[axis] @ rotation
        peaks = factor[abs(factor).argmax(0), range(factor.shape[1])]
        rotation = rotation * np.where(peaks == 0, 1, np.sign(peaks).conj())
        core, observed = (times(each, {axis: rotation.conj().T}) for each in self[::2])
        return Components(core, self.factors | {axis: self.factors[axis] @ rotation}, observed)


def varimax(loadings: Any) -> Any:
    """The rotation that maximises the variance of the squared moduli in each column.

    It rotates one pair of columns a, b at a time (Kaiser, 1958). For the rotated pair, |a|² − |b|²
    is a unit combination of three fixed vectors, so the best is a leading eigenvector.
    """
    size, count = loadings.shape
    columns = np.hstack([loadings.T, np.eye(count)])  # the rotation goes along
    for _ in range(VARIMAX_SWEEPS):
        is_done = True
        for pair in map(list, combinations(range(count), 2)):
            a, b = columns[pair, :size]
            cross = 2 * a.conj() * b
            scatter = np.cov([abs(a) ** 2 - abs(b) ** 2, cross.real, cross.imag], ddof=0) * size
            values, vectors = np.linalg.eigh(scatter)
            if values[-1] - scatter[0, 0] > VARIMAX_GAIN * max(values[-1], 1 / size):
                x, y, z = vectors[:, -1] * np.copysign(1, vectors[0, -1])
                cosine = np.sqrt((1 + x) / 2)
                sine = (y - 1j * z if np.iscomplexobj(columns) else y) / (2 * cosine)
                columns[pair] = np.array([[cosine, sine], [-np.conj(sine), cosine]]) @ columns[pair]
                is_done = False
        if is_done:
            break
    return columns[:, size:].T


def span(matrix: Any) -> Any:
    """An orthonormal basis of the columns, without what is only rounding."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > max(matrix.shape) * np.finfo(float).eps * values[0]]


def leverages(scores: Any) -> Any:
    """The diagonal of the hat matrix, which projects on the span of the columns."""
    return (abs(span(scores)) ** 2).sum(1)
