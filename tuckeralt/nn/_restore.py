"""Rebuilding a compressed network from its saved weights."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._base.tracing import not_compiled
from .._base.warn import first_few
from . import _hugging_face
from ._layers import copied, stand_in
from ._modes import ordinary_modes
from ._parents import adapt_to_chains
from ._selection import PLAIN, check_model
from ._wrappers import unwrapped, without_prefix


@not_compiled
def restore(model: nn.Module, state_dict: Mapping[str, torch.Tensor] | str | PathLike[str]) -> Any:
    """Rebuild a compressed network from its `state_dict`, or from the folder that it was saved in.

    Parameters
    ----------
    model : torch.nn.Module
        The original architecture, with any weights, or with none on the meta device. It is not
        changed. If batch norms were folded before the state was saved, fold the same ones in this
        model first.
    state_dict : mapping of str to torch.Tensor, or path
        Of a result of `compress`, which may have been compressed more than once. A path names the
        folder that a Hugging Face model's `save_pretrained` wrote.

    Returns
    -------
    torch.nn.Module
        A copy of `model` with the compressed layers and the saved values. It has no report. What
        was on the meta device is now where the saved tensors are.

    Examples
    --------
    >>> from tuckeralt.nn import compress
    >>> small = compress(nn.Conv2d(32, 64, 3), rank=8)
    >>> again = restore(nn.Conv2d(32, 64, 3), small.state_dict())
    >>> torch.equal(again.weight, small.weight)
    True
    """
    check_model(model)
    model, prefix = unwrapped(model)
    state = _hugging_face.with_own_keys(model, without_prefix(prefix, _checked(state_dict)))
    folder = None if isinstance(state_dict, Mapping) else Path(state_dict)
    with ordinary_modes(model.parameters()), torch.device("cpu"):  # the caller's may be meta
        model, memo = _with_storage(model, state), dict[int, Any]()
        for name, layer in model.named_modules():
            prefix, is_conv1d = f"{name}.".lstrip("."), _hugging_face.is_conv1d(layer)
            if (is_conv1d or isinstance(layer, PLAIN)) and _saved_channels(state, f"{prefix}1."):
                plain = _hugging_face.as_linear(layer) if is_conv1d else layer
                memo[id(layer)] = _rebuilt(plain, state, prefix, memo)
        small = copied(model, memo)
        state = _with_tied(small, state)
        if folder:
            state = _hugging_face.completed(small, state, folder)
        small.load_state_dict(state)
    return adapt_to_chains(small)


def _checked(state: Any) -> Mapping[str, Any]:
    if isinstance(state, str | PathLike) and Path(state).is_dir():
        return _hugging_face.saved_state(Path(state))
    if not isinstance(state, Mapping):
        advice = ""
        if isinstance(state, str | PathLike) or hasattr(state, "read"):
            advice = ", which is no folder. Read the file first, with torch.load"
        elif isinstance(state, nn.Module):
            advice = ". Pass its .state_dict()"
        raise TypeError(f"state_dict must map names to tensors; got {type(state).__name__}{advice}")
    for key in state:
        if not isinstance(key, str):
            raise TypeError(f"the keys of state_dict must be strings; got {type(key).__name__}")
    return state


def _with_storage(model: nn.Module, state: Mapping[str, Any]) -> Any:
    """With memory for its tensors on the meta device. Those that are tied stay so."""
    if not (empty := [x for x in (*model.parameters(), *model.buffers()) if x.is_meta]):
        return model
    device = next((x.device for x in state.values() if isinstance(x, torch.Tensor)), "cpu")
    memo: dict[int, Any] = {}
    for tensor in empty:
        made = torch.empty_like(tensor, device=device)
        is_parameter = isinstance(tensor, nn.Parameter)
        memo[id(tensor)] = nn.Parameter(made, tensor.requires_grad) if is_parameter else made
    saved = model.state_dict().keys()
    lost = [name for name, x in model.named_buffers() if x.is_meta and name not in saved]
    filled = copied(model, memo)
    owners = [filled.get_submodule(name.rpartition(".")[0]) for name in lost]
    if not all(_hugging_face.compute_buffers(filled, module) for module in owners):
        raise ValueError(
            f"no state_dict holds the buffers {first_few(lost)}, and on the meta device they have "
            "no values. Build the model on a real device, or set those buffers first"
        )
    return filled


def _with_tied(model: nn.Module, state: Mapping[str, Any]) -> Mapping[str, Any]:
    """A safetensors file holds a tensor that has several names under one of them."""
    names = defaultdict(list)
    for name, tensor in model.state_dict(keep_vars=True).items():
        names[id(tensor)].append(name)
    twins = {new: old for same in names.values() for old in same if old in state for new in same}
    missing = {new: state[old] for new, old in twins.items() if new not in state}
    return {**state, **missing} if missing else state


def _rebuilt(layer: Any, state: Mapping[str, Any], prefix: str, memo: dict[int, Any]) -> Any:
    """The layers that the state has in the place of this one, with their values still to be set."""
    if not (channels := _saved_channels(state, f"{prefix}1.")):
        if layer.bias is None and f"{prefix}bias" in state:  # fitting to data adds one
            zeros = layer.weight.new_zeros(len(layer.weight))
            layer.bias = nn.Parameter(zeros, layer.weight.requires_grad)
        return layer
    chain = stand_in(layer, channels[int(isinstance(layer, nn.Linear)) :], memo)
    for index, part in enumerate(list(chain)):
        chain[index] = _rebuilt(part, state, f"{prefix}{index}.", memo)
    return chain


def _saved_channels(state: Mapping[str, Any], prefix: str) -> tuple[int, ...]:
    """(out, in) of the layer or the chain that is saved under a prefix, or () if there is none."""
    if (weight := state.get(f"{prefix}weight")) is not None:
        return tuple(weight.shape[:2])
    if not any(key.startswith(f"{prefix}0.") for key in state):
        return ()
    first, second, third = (_saved_channels(state, f"{prefix}{index}.") for index in range(3))
    return (third or second)[:1] + first[1:]
