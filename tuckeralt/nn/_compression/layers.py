"""The layers that stand in for a compressed one. Saved models name these classes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_map_only


class _Chain(nn.Sequential):
    """Layers in a row that answer for the attributes of the one that they replace."""

    def __getattr__(self, name: str) -> Any:
        layers = list(vars(self).get("_modules", {}).values())
        if name == "weight" and layers:  # computed at each use, so writing to it has no effect
            return joined([layer.weight for layer in layers])
        if name in _SOURCES and layers:
            return getattr(layers[_SOURCES[name]], name)
        return super().__getattr__(name)


_SOURCES = {
    **dict.fromkeys(["in_channels", "in_features"], 0),
    **dict.fromkeys(["kernel_size", "stride", "padding", "padding_mode", "dilation", "groups"], 1),
    **dict.fromkeys(["out_channels", "out_features", "bias"], -1),
}


class Convolutions(_Chain):
    """Fewer input channels, then the kernel, then all output channels."""


class Linears(_Chain):
    """Fewer features, then all output features."""


class InspectedLinears(Linears):
    """For a parent that asks for the dtype of the weight in each pass, and not for its values."""

    @property
    def weight(self) -> Any:
        weights: Any = [layer.weight for layer in self]
        if not isinstance(weights[-1], torch.Tensor):  # a quantised layer has a method here
            return weights[-1]
        if torch.compiler.is_compiling():  # which drops a product that nothing uses
            return joined(weights)
        shape = len(weights[-1]), weights[0].shape[1]
        weight = weights[-1].detach().new_empty(()).expand(shape).as_subclass(_Unformed)
        weight.parts = weights
        return weight


DESCRIPTIONS = {"dtype", "device", "shape", "ndim", "size", "dim", "is_cuda"}


class _Unformed(torch.Tensor):
    """A product of weights, which is formed only for an operation that needs its values."""

    parts: list[torch.Tensor]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if (func.__self__.__name__ if name == "__get__" else name) in DESCRIPTIONS:
            return super().__torch_function__(func, types, args, kwargs)  # type: ignore[no-untyped-call]
        args, kwargs = tree_map_only(cls, lambda x: joined(x.parts), (args, kwargs or {}))
        return func(*args, **kwargs)


def joined(weights: Sequence[torch.Tensor]) -> torch.Tensor:
    """The weight of one layer that does what these do in a row."""
    return reduce(lambda first, then: torch.einsum("ab...,bc...->ac...", then, first), weights)


def stand_in(layer: Any, rank: Sequence[int], memo: dict[int, Any]) -> Any:
    """The layers for one, with its bias and with weights still to be set."""

    def part(*sizes: Any, **geometry: Any) -> Any:
        # Made on "meta", so that no random initialisation draws on the global generator.
        made = type(layer)(*sizes, bias=False, device="meta", dtype=layer.weight.dtype, **geometry)
        return made.to_empty(device=layer.weight.device).requires_grad_(layer.weight.requires_grad)

    chain: Any
    if isinstance(layer, nn.Linear):
        chain = Linears(part(layer.in_features, rank[0]), part(rank[0], layer.out_features))
    else:
        names = "stride", "padding", "dilation", "padding_mode"
        geometry, (outputs, inputs) = {name: getattr(layer, name) for name in names}, rank
        # The first layer has no bias, so padding after it is the same as padding before it.
        chain = Convolutions(
            part(layer.in_channels, inputs, 1),
            part(inputs, outputs, layer.kernel_size, **geometry),
            part(outputs, layer.out_channels, 1),
        )
    chain[-1].bias = copy.deepcopy(layer.bias, memo)
    return chain.train(layer.training)


def filled(
    layer: Any, weights: Sequence[torch.Tensor], bias: torch.Tensor | None, memo: dict[int, Any]
) -> Any:
    """The layers for one, with these weights. Without `bias`, they have the layer's own."""
    chain = stand_in(layer, weights[1].shape[int(len(weights) == 2) : 2], memo)
    with torch.no_grad():
        for part, values in zip(chain, weights, strict=True):
            part.weight.copy_(values.reshape(part.weight.shape))
    if bias is not None:
        trained = (layer.weight if layer.bias is None else layer.bias).requires_grad
        chain[-1].bias = nn.Parameter(bias.to(layer.weight.dtype), trained)
    return chain


def weight_error(layer: Any, chain: Any) -> float:
    """The relative error of the weight, as the chain holds it in the layer's own dtype."""
    wide = torch.promote_types(layer.weight.dtype, torch.float64)
    held = joined([part.weight.detach().to(wide) for part in chain])
    exact = layer.weight.detach().to(wide)
    return float((held - exact).norm() / exact.norm().clamp(min=1e-300))


def copied(model: nn.Module, memo: dict[int, Any]) -> Any:
    """A deep copy in which the modules in `memo` are replaced, however many places share them."""
    for module in model.modules():
        for value in vars(module).values():
            if isinstance(value, torch.Tensor) and not value.is_leaf:  # as pruning leaves behind
                memo[id(value)] = value.detach().clone()
    return copy.deepcopy(model, memo)


def inner_layers(model: nn.Module) -> set[int]:
    """The ids of the layers inside earlier replacements, but for those that give their output."""
    chains = [module for module in model.modules() if isinstance(module, _Chain)]
    return {id(layer) for chain in chains for part in list(chain)[:-1] for layer in part.modules()}


def count_parameters(module: nn.Module) -> int:
    return sum(
        p.numel() for p in module.parameters() if not isinstance(p, nn.UninitializedParameter)
    )
