"""Replacing a network's convolutions by their Tucker-2 decompositions."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from .._api.calls import tucker
from .._setup import checks
from ._layers import Convolutions

_PLAIN = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


@dataclass(frozen=True)
class LayerReport:
    """What became of one convolution."""

    name: str
    parameters_before: int
    parameters_after: int
    rank: tuple[int, ...] | None = None
    """Of the output and the input channels."""
    error: float | None = None
    """The relative error of the weight at that rank."""
    left_alone: str | None = None
    """The reason, if the layer was not replaced."""


@dataclass(frozen=True)
class Report:
    """Every convolution, and the parameters of the whole model. Print it for a table."""

    layers: list[LayerReport]
    parameters_before: int
    parameters_after: int

    def __str__(self) -> str:
        width = max([5, *(len(layer.name) for layer in self.layers)])
        lines = [f"{'layer':{width}}  {'rank':12}{'parameters':>25}  {'error':>8}"]
        for layer in [
            *self.layers,
            LayerReport("model", self.parameters_before, self.parameters_after),
        ]:
            counts = f"{layer.parameters_before:,} -> {layer.parameters_after:,}"
            error = "" if layer.error is None else f"{layer.error:.3g}"
            note = f"left alone: {layer.left_alone}" if layer.left_alone else ""
            rank = str(layer.rank or "")
            lines.append(
                f"{layer.name:{width}}  {rank:12}{counts:>25}  {error:>8}  {note}".rstrip()
            )
        return "\n".join(lines)


def compress(
    model: nn.Module, rank: int | float | Sequence[int] | None = None, *, error: float | None = None
) -> Any:
    """A copy of `model` in which each Conv1d, Conv2d and Conv3d is three convolutions.

    The first reduces the input channels, the second has the kernel, and the third restores the
    output channels. `rank` is one number or (out, in), capped at each layer's channels, or the
    share of each weight's entries to keep. `error` bounds each weight's relative error instead.
    The copy's `tucker_report` says what became of each layer.

    >>> small = compress(nn.Sequential(nn.Conv2d(32, 64, 3)), rank=8)
    >>> [tuple(layer.weight.shape) for layer in small[0]]
    [(8, 32, 1, 1), (8, 8, 3, 3), (64, 8, 1, 1)]
    """
    checks.one_target(rank, error)
    _check_model(model)
    if rank is not None:
        checks.ranks(rank, (2**31, 2**31), (0, 1))
    elif not 0 < checks.real(error, "error") < 1:
        raise ValueError(f"error must lie between 0 and 1; got {error}")
    uses = Counter(id(p) for module in model.modules() for p in module.parameters(recurse=False))
    memo: dict[int, Any] = {}
    layers = [
        _compress_layer(name, layer, rank, error, uses, memo)
        for name, layer in model.named_modules()
        if isinstance(layer, nn.modules.conv._ConvNd)
    ]
    small = _copied(model, memo)
    small.tucker_report = Report(layers, _count(model), _count(small))
    return small


def restore(model: nn.Module, state_dict: Mapping[str, torch.Tensor]) -> Any:
    """A compressed model, from the original architecture and the compressed `state_dict`."""
    _check_model(model)
    memo: dict[int, Any] = {}
    for name, layer in model.named_modules():
        core = state_dict.get(f"{name}.1.weight".lstrip("."))
        if isinstance(layer, _PLAIN) and core is not None:
            memo[id(layer)] = _three_layers(layer, core.shape[0], core.shape[1], memo)
    small = _copied(model, memo)
    small.load_state_dict(state_dict)
    return small


def _compress_layer(
    name: str, layer: Any, rank: Any, error: float | None, uses: Counter[int], memo: dict[int, Any]
) -> LayerReport:
    before = _count(layer)
    if reason := _obstacle(layer, uses):
        return LayerReport(name, before, before, left_alone=reason)
    weight = layer.weight
    if rank is not None and not checks.is_scalar(rank):
        rank = [min(k, channels) for k, channels in zip(rank, weight.shape, strict=False)]
    if rank is not None:
        rank = list(
            checks.fillable(weight.shape, checks.ranks(rank, weight.shape, (0, 1))).values()
        )
    result = tucker(weight, rank, error=error, modes=(0, 1))
    if result.compression_ratio <= 1:
        return LayerReport(
            name, before, before, result.rank, result.relative_error, "it would not shrink"
        )
    # The layers hold the weight's own dtype, which may be coarser than the one we computed in.
    core, outputs, inputs = (x.to(weight.dtype) for x in (result.core, *result.factors))
    held = torch.einsum(
        "ab...,oa,ib->oi...", *(x.to(torch.complex128) for x in (core, outputs, inputs))
    )
    exact = weight.detach().to(torch.complex128)
    actual = float((held - exact).norm() / exact.norm().clamp(min=1e-300))
    if error is not None and actual > error:
        return LayerReport(
            name, before, before, result.rank, actual, f"{weight.dtype} breaks the bound"
        )
    three = memo[id(layer)] = _three_layers(layer, result.rank[0], result.rank[1], memo)
    with torch.no_grad():
        for part, values in zip(three, (inputs.mT, core, outputs), strict=True):
            part.weight.copy_(values.reshape(part.weight.shape))
    return LayerReport(name, before, _count(three), result.rank, actual)


def _obstacle(layer: Any, uses: Counter[int]) -> str | None:
    if type(layer) not in _PLAIN:
        return f"a {type(layer).__name__} is not a plain convolution"
    if layer.groups > 1:
        return "its channels are in groups"
    if any(getattr(layer, hooks) for hooks in _HOOKS):
        return "it has hooks"
    if uses[id(layer.weight)] > 1:
        return "its weight is tied to another layer's"
    if layer.weight.is_meta or not layer.weight.isfinite().all():
        return "its weight has no finite values"
    return None


def _three_layers(layer: Any, outputs: int, inputs: int, memo: dict[int, Any]) -> Any:
    """The layers that stand in for one, with its bias and with weights still to be set."""

    def convolution(*sizes: Any, **geometry: Any) -> Any:
        # Made on "meta", so that no random initialisation draws on the global generator.
        part = type(layer)(*sizes, bias=False, device="meta", dtype=layer.weight.dtype, **geometry)
        return part.to_empty(device=layer.weight.device).requires_grad_(layer.weight.requires_grad)

    geometry = {
        name: getattr(layer, name) for name in ("stride", "padding", "dilation", "padding_mode")
    }
    last = convolution(outputs, layer.out_channels, 1)
    last.bias = copy.deepcopy(layer.bias, memo)
    # The first layer has no bias, so padding after it is the same as padding before it.
    first, middle = (
        convolution(layer.in_channels, inputs, 1),
        convolution(inputs, outputs, layer.kernel_size, **geometry),
    )
    return Convolutions(first, middle, last).train(layer.training)


def _copied(model: nn.Module, memo: dict[int, Any]) -> Any:
    """A deep copy in which the modules in `memo` are replaced, however many places share them."""
    for module in model.modules():
        for value in vars(module).values():
            if isinstance(value, torch.Tensor) and not value.is_leaf:  # as pruning leaves behind
                memo[id(value)] = value.detach().clone()
    return copy.deepcopy(model, memo)


def _check_model(model: object) -> None:
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(
            f"model must be a torch.nn.Module that is not scripted; got {type(model).__name__}"
        )


def _count(module: nn.Module) -> int:
    return sum(
        p.numel() for p in module.parameters() if not isinstance(p, nn.UninitializedParameter)
    )
