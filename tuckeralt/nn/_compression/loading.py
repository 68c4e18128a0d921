"""Giving a network the tensors that were saved: their values, their dtypes and their ties."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..._base.warn import first_few


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Every parameter and buffer, under each of its names."""
    options: Any = {"remove_duplicate": False}
    return dict(chain(model.named_parameters(**options), model.named_buffers(**options)))


def owner_of(model: nn.Module, name: str) -> nn.Module:
    return model.get_submodule(name.rpartition(".")[0])


def put(model: nn.Module, names: Iterable[str], old: Tensor, new: Tensor) -> None:
    """Let these names hold `new`, as the kind of tensor that `old` is."""
    if isinstance(old, nn.Parameter):
        new = nn.Parameter(new, old.requires_grad and (new.is_floating_point() or new.is_complex()))
    for name in names:
        setattr(owner_of(model, name), name.rpartition(".")[2], new)


def ties(model: nn.Module) -> list[tuple[Tensor, list[str]]]:
    """Each tensor, with all its names."""
    tensors, names = named_tensors(model), defaultdict(list)
    for name, tensor in tensors.items():
        names[id(tensor)].append(name)
    return [(tensors[same[0]], same) for same in names.values()]


def with_tied(model: nn.Module, state: Mapping[str, Any]) -> Mapping[str, Any]:
    """A safetensors file holds a tensor that has several names under one of them."""
    missing, keys = {}, model.state_dict().keys()
    for _, names in ties(model):
        saved = [name for name in names if name in state]
        for name in keys & set(names) - set(saved) if saved else ():
            missing[name] = state[_source_of(model, name, saved, state)]
    return {**state, **missing} if missing else state


def _source_of(model: nn.Module, name: str, saved: list[str], state: Mapping[str, Any]) -> str:
    """An architecture may tie an output layer to embeddings that the saved model held apart."""
    is_table = isinstance(owner_of(model, name), nn.Embedding)
    alike = [each for each in saved if isinstance(owner_of(model, each), nn.Embedding) == is_table]
    first, *others = alike or saved
    if not all(_are_equal(state[first], state[other]) for other in others):
        raise ValueError(
            f"{name!r} was not saved. The architecture ties it to {first_few(saved)}, but those "
            "were saved with different values. Save the model's whole state_dict instead"
        )
    return first


def load(model: nn.Module, state: Mapping[str, Any], device: Any) -> None:
    """Load a state in place, and raise unless the model then holds it bit for bit.

    A tensor takes the saved dtype, and stays tied only where the saved values are the same. What
    is on the meta device goes to `device`.
    """
    for old, names in ties(model):
        groups: list[list[str]] = []
        for name in (name for name in names if isinstance(state.get(name), Tensor)):
            same = next((g for g in groups if _are_equal(state[g[0]], state[name])), None)
            groups.append([name]) if same is None else same.append(name)
        for group in groups:
            dtype, place = state[group[0]].dtype, device if old.is_meta else old.device
            if len(groups) > 1 or old.is_meta or dtype != old.dtype:
                new = torch.empty_like(old, dtype=dtype, device=place)
                put(model, names if len(groups) == 1 else group, old, new)
    model.load_state_dict(state)
    tensors = named_tensors(model)
    for path, module in model.named_modules():
        if not module._forward_pre_hooks:  # as for pruning, which computes the weight anew
            plain = ((key, x) for key, x in vars(module).items() if isinstance(x, Tensor))
            tensors |= {f"{path}.{key}".lstrip("."): x for key, x in plain}
    if lost := [name for name, tensor in tensors.items() if tensor.is_meta]:
        raise without_values(lost)
    if changed := [n for n, x in tensors.items() if n in state and not _are_equal(x, state[n])]:
        raise ValueError(
            f"the architecture cannot hold the saved values of {first_few(changed)}. It may share "
            "a module that the saved model had several of"
        )


def without_values(names: list[str]) -> ValueError:
    return ValueError(
        f"no state_dict holds the buffers {first_few(names)}, and on the meta device they have "
        "no values. Build the model on a real device, or set those buffers first"
    )


def _are_equal(first: Tensor, second: Tensor) -> bool:
    if first is second or first.layout != torch.strided:
        return True
    if (first.dtype, first.shape) != (second.dtype, second.shape):
        return False
    second = second.to(first.device)
    return torch.equal(first, second) or torch.allclose(first, second, 0, 0, equal_nan=True)
