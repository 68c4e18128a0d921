"""The Tucker decomposition of a weight, in a norm that measures the change in the output.

If the covariance of a layer's patches is a Kronecker product over channels and kernel positions,
a change D in its weight changes the network's output by about ‖D ×₀ R₀ ×₁ R₁ ×₂ R₂‖. Here RᴴR is
the covariance of the output's gradient, of the input channels and of the kernel positions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base.cached import cached_property
from ..._calls import checks
from ..._hosvd import hosvd
from ..._tucker import tucker
from .runner import widened


class Root:
    """The Cholesky factor R of a covariance RᴴR. A vector stands for a diagonal matrix."""

    def __init__(self, covariance: Tensor, damping: float = 0.0) -> None:
        """Scale the covariance to a mean variance of 1, and add `damping` to its diagonal."""
        self.is_diagonal = covariance.ndim == 1
        variances = covariance if self.is_diagonal else covariance.diagonal()
        self.scale = float(variances.real.mean())
        """The mean variance that was divided out."""
        if not self.scale:
            self.is_diagonal, self.factor = True, torch.ones_like(variances)
        elif self.is_diagonal:
            self.factor = (covariance / self.scale + damping).sqrt()
        else:
            self.factor = cholesky(covariance / self.scale, damping)

    def times(self, tensor: Tensor, mode: int = 0) -> Tensor:
        """The mode product with R."""
        moved = tensor.movedim(mode, -1)
        if self.is_diagonal:
            return (moved * self.factor).movedim(-1, mode)
        return (moved.flatten(0, -2) @ self.factor.mT).reshape(moved.shape).movedim(-1, mode)

    def transposed_times(self, matrix: Tensor) -> Tensor:
        """Rᵀ times a matrix."""
        return self.factor[:, None] * matrix if self.is_diagonal else self.factor.mT @ matrix

    def solve(self, matrix: Tensor) -> Tensor:
        """R⁻¹ times a matrix."""
        if self.is_diagonal:
            return matrix / self.factor[:, None]
        solution: Tensor = torch.linalg.solve_triangular(self.factor, matrix, upper=True)
        return solution

    def covariance(self) -> Tensor:
        return (self.factor**2).diag() if self.is_diagonal else self.factor.mH @ self.factor


def cholesky(matrix: Tensor, shift: float = 0.0) -> Tensor:
    """The upper factor of matrix + shift·I, with a larger shift if rounding makes that necessary.

    The matrix must be finite and positive semidefinite. It is overwritten.
    """
    while True:
        matrix.diagonal().add_(shift)
        factor: Tensor
        factor, failed = torch.linalg.cholesky_ex(matrix, upper=True)
        if not failed:
            return factor
        if not matrix.isfinite().all():
            raise ValueError(f"the layers' covariances overflow {matrix.dtype}; scale the data")
        limits = torch.finfo(matrix.dtype)
        shift = max(10 * shift, limits.eps * float(matrix.abs().max()), limits.tiny)


@dataclass
class Weighted:
    """A layer, and the norm in which the error of its weight counts."""

    layer: Any
    outputs: Root
    inputs: Root
    positions: Root
    mean: Tensor | None
    """The mean of each input channel, where it is known."""
    importance: float | None
    """What losing all of the weight would cost, if that is known."""

    @property
    def weight(self) -> Tensor:
        """With the axes (output channel, input channel, kernel position)."""
        return widened(self.layer.weight).reshape(*self.layer.weight.shape[:2], -1)

    @cached_property
    def tensor(self) -> Tensor:
        """The weight times the three roots."""
        tensor = self.weight
        for mode, root in enumerate([self.outputs, self.inputs, self.positions]):
            tensor = root.times(tensor, mode)
        return tensor.contiguous()

    def losses(self) -> Tensor:
        """The squared relative error of the truncated HOSVD at every (output, input) rank.

        Entry (i, j) is for the ranks (i + 1, j + 1). A kernel with one position is a matrix, whose
        two ranks are equal, and gives a vector.
        """
        tensor = self.tensor
        if tensor.shape[2] == 1:
            energy = _squared_singular_values(tensor[..., 0])
            lost = _tail_sums(energy, 0)
        else:
            full = checks.fillable(tensor.shape, dict(enumerate(tensor.shape[:2])))
            energy = (hosvd(tensor, list(full.values()), modes=(0, 1)).core.abs() ** 2).sum(2)
            # Adding up what is dropped, not what is kept, leaves nothing to cancel.
            lost = _tail_sums(energy.sum(1, keepdim=True), 0) + _tail_sums(energy, 1).cumsum(0)
        relative: Tensor = lost / energy.sum().clamp(min=torch.finfo(energy.dtype).tiny)
        return relative

    def input_basis(self, rank: tuple[int, int]) -> Tensor:
        """The orthonormal input factor of the weighted tensor's Tucker decomposition."""
        basis: Tensor = tucker(self.tensor, rank, modes=(0, 1)).factors[1]
        return basis


def leading_vectors(matrix: Tensor, rank: int) -> Tensor:
    """The leading left singular vectors. A Gram matrix in double precision resolves single's."""
    if (wide := _doubled(matrix)) is matrix:
        vectors: Tensor = torch.linalg.svd(matrix, full_matrices=False)[0][:, :rank]
    elif len(matrix) <= matrix.shape[1]:
        vectors = torch.linalg.eigh(wide @ wide.mH)[1][:, -rank:].flip(1)
    else:
        vectors = torch.linalg.qr(wide @ torch.linalg.eigh(wide.mH @ wide)[1][:, -rank:].flip(1))[0]
    return vectors.to(matrix.dtype)


def _squared_singular_values(matrix: Tensor) -> Any:
    if (wide := _doubled(matrix)) is matrix:
        return torch.linalg.svdvals(matrix) ** 2
    gram = wide @ wide.mH if len(wide) <= wide.shape[1] else wide.mH @ wide
    return torch.linalg.eigvalsh(gram).flip(0).clamp(min=0)


def _doubled(matrix: Tensor) -> Tensor:
    return matrix.to(torch.promote_types(matrix.dtype, torch.float64))


def _tail_sums(values: Tensor, axis: int) -> Tensor:
    """The sum of the entries after each one."""
    sums = values.flip(axis).cumsum(axis).flip(axis).roll(-1, axis)
    sums.select(axis, -1).zero_()
    return sums
