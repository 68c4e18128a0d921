"""Which layers of a model are to be compressed, and which of those cannot be."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import nn

from .hugging_face import is_conv1d
from .layers import Convolutions, Linears
from .parents import weight_readers

PLAIN = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Linear)
CONVOLUTION = nn.modules.conv._ConvNd
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def check_model(model: object) -> None:
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(
            f"model must be a torch.nn.Module that is not scripted; got {type(model).__name__}"
        )


def is_linear(module: object) -> bool:
    return isinstance(module, nn.Linear) or is_conv1d(module)


def is_suitable(module: object) -> bool:
    return isinstance(module, CONVOLUTION) or is_linear(module)


def of_kind(model: nn.Module, linear: bool) -> dict[str, tuple[Any, Any]]:
    """All convolutions and, with `linear`, all linear layers, as `chosen` gives them."""
    found = {name: m for name, m in model.named_modules() if is_suitable(m)}
    return {name: (m, None) for name, m in found.items() if linear or not is_linear(m)}


def chosen(model: nn.Module, layers: Any) -> dict[str, tuple[Any, Any]]:
    """By name, each layer and its own rank, if it has one. A name overrules a pattern or a type."""
    if not isinstance(layers, Mapping):
        layers = dict.fromkeys([layers] if isinstance(layers, str | type) else layers)
    modules, found = dict(model.named_modules(remove_duplicate=False)), dict[int, Any]()
    for key in sorted(layers, key=lambda key: key not in modules):
        for name in _matches(key, modules):
            found.setdefault(id(modules[name]), (name, (modules[name], layers[key])))
    return dict(found.values())


def _matches(key: Any, modules: Mapping[str, Any]) -> list[str]:
    """The layers that a name, a pattern or a type stands for."""
    suitable = [name for name, module in modules.items() if is_suitable(module)]
    if isinstance(key, type):
        kinds = [
            m for m in modules.values() if isinstance(m, key) or (key is nn.Linear and is_linear(m))
        ]
        inside = {id(part) for module in kinds for part in module.modules()}
        names = [name for name in suitable if id(modules[name]) in inside]
        trouble = f"no convolution or Linear of the model is, or is in, a {key.__name__}"
    elif not isinstance(key, str):
        raise TypeError(
            f"layers holds names as in named_modules(), patterns or types; got {type(key).__name__}"
        )
    elif key not in modules:
        patterns = key, f"{key}.*"  # the layers that match, and those inside the modules that do
        names = [name for name in suitable if any(fnmatchcase(name, each) for each in patterns)]
        trouble = f"the model has no layer {key!r}"
    elif isinstance(chain := modules[key], Convolutions | Linears):
        parts = ", ".join(repr(f"{key}.{n}".lstrip(".")) for n, _ in chain.named_children())
        raise ValueError(
            f"{key!r} is already compressed. Compress the original model at a lower rank, "
            f"or name the layers that replaced it: {parts}"
        )
    else:
        names = [key] * (key in suitable)
        trouble = f"{key!r} is a {type(modules[key]).__name__}, not a convolution or a Linear"
    if not names:
        near = ", ".join(map(repr, get_close_matches(str(key), suitable, 5, 0))) or "none"
        raise ValueError(f"{trouble}. The nearest that can be compressed: {near}")
    return names


def obstacle(model: nn.Module, layer: Any, uses: Counter[int]) -> str | None:
    """`uses` counts the modules that hold each parameter."""
    for reader, uses_values in weight_readers(model, layer) if is_linear(layer) else ():
        if uses_values:
            return f"its parent, a {reader}, reads its weight directly"
    if type(layer) not in PLAIN and not is_conv1d(layer):
        kind = "Linear" if isinstance(layer, nn.Linear) else "convolution"
        return f"a {type(layer).__name__} is not a plain {kind}"
    if getattr(layer, "groups", 1) > 1:
        return "its channels are in groups"
    if any(getattr(layer, hooks) for hooks in _HOOKS):
        return "it has hooks"
    if uses[id(layer.weight)] > 1:
        return "its weight is tied to another layer's"
    if layer.weight.is_meta or not layer.weight.isfinite().all():
        return "its weight has no finite values"
    return None
