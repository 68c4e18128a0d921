"""Fitting the factors of a layer to the outputs of the original, by reduced-rank regression."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .moments import Moments, channels_last, patches, rows_of
from .runner import widened
from .weighted import Weighted, cholesky, leading_vectors

# The ridge pulls towards the original weight as hard as this many rows for each unknown would.
RIDGE = 1.0


class Regression:
    """The input factor is that of the weighted decomposition. The rest is fitted to the rows added.

    With no rows, the result is the weighted decomposition itself. Where the kernel has one
    position, the regression sees every input channel, and so finds the input factor too.
    """

    def __init__(self, weighted: Weighted, rank: tuple[int, int]) -> None:
        self._weighted, self._rank, self._has_bias = weighted, rank, weighted.mean is not None
        self._gram, self._cross = Moments(), Moments()
        self._reduce: Tensor | None = None
        weight = weighted.weight
        if weight.shape[2] > 1 or weighted.inputs.is_diagonal:
            basis = weighted.input_basis(rank)
            self._reduce = weighted.inputs.solve(basis)  # its output channels are uncorrelated
            weight = torch.einsum("oik,ir->ork", weighted.inputs.times(weight, 1), basis.conj())
        self._prior = weight.permute(2, 1, 0).flatten(0, 1)

    def add(self, x: Tensor, target: Tensor) -> None:
        """Take in an input of the layer, and the output that it should give."""
        layer = self._weighted.layer
        x, targets = channels_last(layer, widened(x)), rows_of(layer, widened(target))
        for block in patches(layer, x if self._reduce is None else x @ self._reduce):
            self._gram.add(block.flatten(1))
            self._cross.add(block.flatten(1), targets[: len(block)])
            targets = targets[len(block) :]

    def solve(self) -> tuple[list[Tensor], Tensor | None]:
        """The weights of the layers that stand in, and the last one's bias if that is new."""
        weighted = self._weighted
        # The best output factor holds the leading singular vectors of the weighted predictions.
        if self._reduce is None and not self._gram.count:
            coefficients, predictions = self._prior, weighted.tensor[..., 0]
        else:
            root, coefficients = self._ridge_solution()
            predictions = weighted.outputs.times(root @ coefficients, 1).mT
        basis = leading_vectors(predictions, self._rank[0])
        # Orthonormal outer factors leave the weight's scale in the core, as half precision needs.
        last, triangle = torch.linalg.qr(weighted.outputs.solve(basis))
        core = coefficients @ weighted.outputs.transposed_times(basis.conj()) @ triangle.mT
        bias = self._bias(core @ last.mT) if self._has_bias else None
        if self._reduce is None:
            first, core = torch.linalg.qr(core)
        else:
            first, triangle = torch.linalg.qr(self._reduce)
            core = triangle @ core.unflatten(0, (-1, self._rank[1]))
        core = core.reshape(-1, self._rank[1], self._rank[0]).permute(2, 1, 0)
        if isinstance(weighted.layer, nn.Linear):
            return [core[..., 0] @ first.mT, last], bias
        return [first.mT, core, last], bias

    def _ridge_solution(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the normal equations, and their solution at full output rank."""
        weighted, prior = self._weighted, self._prior
        if self._reduce is None:
            gram = weighted.inputs.covariance()
        else:
            identity = torch.eye(self._rank[1], dtype=prior.dtype, device=prior.device)
            gram = torch.kron(weighted.positions.covariance().contiguous(), identity)
        if not self._gram.count:
            return cholesky(gram), prior
        share = self._gram.count / (RIDGE * len(prior) * (weighted.inputs.scale or 1))
        observed = self._gram.covariance(self._has_bias)
        residual = self._cross.covariance(self._has_bias) - observed @ prior
        root = cholesky(gram.add_(observed, alpha=share))
        return root, prior + torch.cholesky_solve(share * residual, root, upper=True)

    def _bias(self, coefficients: Tensor) -> Tensor:
        """The bias that keeps the mean of the output."""
        weighted, bias = self._weighted, self._weighted.layer.bias
        if self._cross.count:
            mean, target = self._cross.mean, self._cross.other_mean
        else:
            assert weighted.mean is not None
            target = weighted.weight.sum(2) @ weighted.mean + (0 if bias is None else widened(bias))
            mean = weighted.mean if self._reduce is None else weighted.mean @ self._reduce
            mean = mean.repeat(weighted.weight.shape[2])
        result: Tensor = target - mean @ coefficients
        return result
