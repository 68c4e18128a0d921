"""Models in wrappers that are bound to their parameters, and so cannot hold a changed copy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel


def unwrapped(model: nn.Module) -> tuple[nn.Module, str]:
    """The model inside `DistributedDataParallel` or `torch.compile`, and its names' prefix."""
    prefix = ""
    while name := _inner_name(model):
        model, prefix = model.get_submodule(name), f"{prefix}{name}."
    return model, prefix


def _inner_name(model: nn.Module) -> str | None:
    if isinstance(model, DistributedDataParallel):
        return "module"
    return "_orig_mod" if type(model).__name__ == "OptimizedModule" else None


def without_prefix(prefix: str, names: Any) -> Any:
    """A name, a list of them or a mapping by them, as the model inside knows them."""
    if not prefix or names is None or isinstance(names, type):
        return names
    if isinstance(names, str):
        return names.removeprefix(prefix)
    if isinstance(names, Mapping):
        return {without_prefix(prefix, name): value for name, value in names.items()}
    return [without_prefix(prefix, name) for name in names]
