"""The layers that stand in for a compressed one. Saved models name these classes."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn


class _Chain(nn.Sequential):
    """Layers in a row that answer for the attributes of the one that they replace."""

    def __getattr__(self, name: str) -> Any:
        layers = list(vars(self).get("_modules", {}).values())
        if name == "weight" and layers:  # computed at each use, so writing to it has no effect
            weight = layers[0].weight
            for layer in layers[1:]:
                weight = torch.einsum("ab...,bc...->ac...", layer.weight, weight)
            return weight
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
