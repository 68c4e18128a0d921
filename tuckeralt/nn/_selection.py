"""Which layers of a model are to be compressed, and which of those cannot be."""

from __future__ import annotations

import dis
import inspect
from collections import Counter
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from itertools import pairwise
from types import CodeType
from typing import Any

from torch import nn

from ._layers import Convolutions, Linears

PLAIN = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Linear)
_CONVOLUTION = nn.modules.conv._ConvNd
SUITABLE = (_CONVOLUTION, nn.Linear)
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def chosen(model: nn.Module, layers: Any) -> dict[str, tuple[Any, Any]]:
    """By name, each layer and its own rank, if it has one."""
    if layers is None:
        return {n: (m, None) for n, m in model.named_modules() if isinstance(m, _CONVOLUTION)}
    if not isinstance(layers, Mapping):
        layers = dict.fromkeys([layers] if isinstance(layers, str) else layers)
    modules, found = dict(model.named_modules(remove_duplicate=False)), dict[str, Any]()
    suitable = [name for name, m in modules.items() if isinstance(m, SUITABLE)]
    for name, rank in layers.items():
        if not isinstance(name, str):
            raise TypeError(f"layers holds names, as in named_modules(); got {type(name).__name__}")
        if isinstance(chain := modules.get(name), Convolutions | Linears):
            parts = ", ".join(repr(f"{name}.{n}".lstrip(".")) for n, _ in chain.named_children())
            raise ValueError(
                f"{name!r} is already compressed. Compress the original model at a lower rank, "
                f"or name the layers that replaced it: {parts}"
            )
        if name not in suitable:
            what = (
                f"{name!r} is a {type(modules.get(name)).__name__}, not a convolution or a Linear"
            )
            near = ", ".join(map(repr, get_close_matches(name, suitable, 5, 0))) or "none"
            trouble = what if name in modules else f"the model has no layer {name!r}"
            raise ValueError(f"{trouble}. The nearest that can be compressed: {near}")
        if all(modules[name] is not layer for layer, _ in found.values()):
            found[name] = modules[name], rank
    return found


def obstacle(model: nn.Module, layer: Any, uses: Counter[int]) -> str | None:
    """`uses` counts the modules that hold each parameter."""
    if isinstance(layer, nn.Linear) and (reader := _reader_of_weight(model, layer)):
        return f"its parent, a {reader}, reads its weight directly"
    if type(layer) not in PLAIN:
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


def _reader_of_weight(model: nn.Module, layer: nn.Module) -> str | None:
    """The class of a module above `layer` whose forward pass says `.its_name.weight`."""
    for path, module in model.named_modules(remove_duplicate=False):
        parts = path.split(".")
        for depth in reversed(range(len(parts) if module is layer else 0)):
            above = type(model.get_submodule(".".join(parts[:depth])))
            for code in _reached(above, "forward", set()):
                steps = dis.get_instructions(code)
                names = [step.argval if step.opname == "LOAD_ATTR" else None for step in steps]
                if (parts[-1], "weight") in pairwise(names):
                    return above.__name__
    return None


def _reached(kind: type, method: str, seen: set[str]) -> Iterator[CodeType]:
    """The code of a method, in the class and its bases, and of the methods that it names."""
    seen.add(method)
    for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        if inspect.isfunction(function := vars(base).get(method)):
            yield (code := inspect.unwrap(function).__code__)
            for name in code.co_names:
                yield from () if name in seen else _reached(kind, name, seen)
