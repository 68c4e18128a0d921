"""What can be told about a layer's inputs and outputs without data, from the batch norms."""

from __future__ import annotations

from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from .runner import widened
from .weighted import Root, Weighted, cholesky

# Neighbouring positions of a signal or an image are alike. This is the correlation assumed.
NEIGHBOUR_CORRELATION = 0.5
# The share of the mean variance that is added to each, since the variances are only estimates.
DAMPING = 0.1
MEAN_DAMPING = 1e-3


def from_weights(model: nn.Module, layer: Any, may_have_bias: bool) -> Weighted:
    """The layer's norm, if its inputs are uncorrelated and every layer matters as much."""
    weight = widened(layer.weight)
    outputs, inputs = (weight.new_ones(size) for size in weight.shape[:2])
    kernels = [weight.new_ones(1, 1)]
    for size, dilation in zip(weight.shape[2:], getattr(layer, "dilation", ()), strict=True):
        place = dilation * torch.arange(size, device=weight.device)
        kernels.append((NEIGHBOUR_CORRELATION ** (place - place[:, None]).abs()).to(weight.dtype))
    mean = None
    if norm := _following_norm(model, layer):
        scale = 1 if norm.weight is None else widened(norm.weight)
        outputs = outputs * scale**2 / (widened(norm.running_var) + norm.eps)
        mean = _input_mean(layer, norm) if may_have_bias else None
    roots = Root(outputs, DAMPING), Root(inputs), Root(reduce(torch.kron, kernels))
    return Weighted(layer, *roots, mean, importance=1.0)


def _following_norm(model: nn.Module, layer: Any) -> Any:
    """The batch norm that is registered right after the layer, if it fits and has statistics."""
    leaves = [module for module in model.modules() if not any(True for _ in module.children())]
    norm = next(iter(leaves[leaves.index(layer) + 1 :]), None)
    if (
        isinstance(norm, nn.modules.batchnorm._BatchNorm)
        and norm.num_features == len(layer.weight)
        and norm.running_var is not None
        and not isinstance(norm.running_var, nn.UninitializedBuffer)
    ):
        return norm
    return None


def _input_mean(layer: Any, norm: Any) -> Tensor:
    """The mean input that best explains the mean output, which the batch norm has recorded."""
    weight = widened(layer.weight)
    deviation = (widened(norm.running_var) + norm.eps).sqrt()
    matrix = weight.reshape(*weight.shape[:2], -1).sum(2) / deviation[:, None]
    target = widened(norm.running_mean) - (0 if layer.bias is None else widened(layer.bias))
    gram = matrix @ matrix.mH
    root = cholesky(gram, MEAN_DAMPING * float(gram.diagonal().real.mean()))
    solution = torch.cholesky_solve((target / deviation)[:, None], root, upper=True)
    return torch.mv(matrix.mH, solution[:, 0])
