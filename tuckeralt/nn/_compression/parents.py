"""Modules that read a child's weight, where they might only call the child."""

from __future__ import annotations

import dis
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

from torch import nn

from .layers import DESCRIPTIONS, InspectedLinears, Linears

# These read the weights only for their fused kernels, which can be switched off.
_FUSED = nn.TransformerEncoder, nn.TransformerEncoderLayer


def weight_readers(model: nn.Module, layer: nn.Module) -> Iterator[tuple[str, bool]]:
    """For each `.its_name.weight` in a forward pass above `layer`, the name of that class.

    With it comes whether the values are used, and not only the type, dtype, device or shape.
    """
    for path, module in model.named_modules(remove_duplicate=False):
        parts = path.split(".")
        for depth in reversed(range(len(parts) if module is layer else 0)):
            above = type(model.get_submodule(".".join(parts[:depth])))
            for code in _reached(above, "forward", set()):
                if "weight" in code.co_names:
                    yield from ((above.__name__, uses) for uses in _reads(code, parts[-1]))


def _reads(code: CodeType, child: str) -> Iterator[bool]:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    names = [step.argval if step.opname in ("LOAD_ATTR", "LOAD_METHOD") else None for step in steps]
    for at in range(1, len(steps) - 2):
        if names[at : at + 2] == [child, "weight"]:
            is_type_test = at > 1 and steps[at - 2].argval == "isinstance"
            yield not (is_type_test or names[at + 2] in DESCRIPTIONS)


def _reached(kind: type, method: str, seen: set[str]) -> Iterator[CodeType]:
    """The code of a method, in the class and its bases, and of the methods that it names."""
    seen.add(method)
    for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        if base not in _FUSED and inspect.isfunction(function := vars(base).get(method)):
            yield (code := inspect.unwrap(function).__code__)
            for name in code.co_names:
                yield from () if name in seen else _reached(kind, name, seen)


def without_fused_kernels(module: Any) -> None:
    """Make PyTorch's own encoder, or its layer, call its children."""
    if isinstance(module, nn.TransformerEncoder):
        module.use_nested_tensor = False
    elif isinstance(module, nn.TransformerEncoderLayer):
        module.activation_relu_or_gelu = 0  # as for an activation that no fused kernel has


def adapt_to_chains(model: nn.Module) -> nn.Module:
    """Change a model in place, so that no parent has a compressed layer's whole weight formed."""
    for module in model.modules():
        if type(module) is Linears and any(True for _ in weight_readers(model, module)):
            module.__class__ = InspectedLinears
        elif isinstance(module, _FUSED) and any(isinstance(m, Linears) for m in module.modules()):
            without_fused_kernels(module)
    return model
