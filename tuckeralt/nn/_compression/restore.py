"""Rebuilding a compressed network from its saved weights."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._base.tracing import not_compiled
from . import hugging_face, loading
from .layers import copied, stand_in
from .modes import ordinary_modes
from .parents import adapt_to_chains
from .selection import PLAIN, check_model
from .wrappers import unwrapped, without_prefix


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
        A copy of `model` with the compressed layers and the saved values, in their saved dtypes.
        Weights stay tied only if their saved values are the same. It has no report. What was on
        the meta device is now where the saved tensors are.

    Raises
    ------
    ValueError
        If a tensor would be left without its value.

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
    state = hugging_face.with_own_keys(model, without_prefix(prefix, _checked(state_dict)))
    folder = None if isinstance(state_dict, Mapping) else Path(state_dict)
    device = next((x.device for x in state.values() if isinstance(x, torch.Tensor)), "cpu")
    fixed = hugging_face.left_out(model, state) if folder else set()
    with ordinary_modes(model.parameters()), torch.device("cpu"):  # the caller's may be meta
        model = hugging_face.with_ties(model)
        model, memo = _with_unsaved(model, state, fixed, device), dict[int, Any]()
        for name, layer in model.named_modules():
            prefix, is_conv1d = f"{name}.".lstrip("."), hugging_face.is_conv1d(layer)
            if (is_conv1d or isinstance(layer, PLAIN)) and _saved_channels(state, f"{prefix}1."):
                plain = hugging_face.as_linear(layer) if is_conv1d else layer
                memo[id(layer)] = _rebuilt(plain, state, prefix, memo)
        small = copied(model, memo)
        own = small.state_dict()
        state = loading.with_tied(
            small, {**state, **{k: own[k] for k in fixed}} if fixed else state
        )
        if folder:
            hugging_face.finish(small, state, folder)
        loading.load(small, state, device)
    return adapt_to_chains(small)


def _checked(state: Any) -> Mapping[str, Any]:
    if isinstance(state, str | PathLike) and Path(state).is_dir():
        return hugging_face.saved_state(Path(state))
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


def _with_unsaved(model: nn.Module, state: Mapping[str, Any], fixed: set[str], device: Any) -> Any:
    """With values for the `fixed` weights, and for the buffers that no state holds.

    A model that was cast as a whole had those in its new dtype too, so here they take it.
    """
    tensors, keys = loading.named_tensors(model), model.state_dict().keys()
    unsaved = {name: x for name, x in tensors.items() if name not in keys or name in fixed}
    dtypes = hugging_face.buffer_dtypes(model, state)
    casts = {(x.dtype, state[n].dtype) for n, x in tensors.items() if n in state}
    cast = {old: new for old, new in casts if (old, old) not in casts}
    for name, x in unsaved.items():
        # Transformers leaves its buffers in single precision, whatever the dtype of the weights.
        stays = name not in fixed and hugging_face.is_pretrained(model)
        dtypes.setdefault(name, x.dtype if stays else cast.get(x.dtype, x.dtype))
    lost = [name for name, x in unsaved.items() if x.is_meta or name in fixed]
    if not lost and all(dtypes[name] == x.dtype for name, x in unsaved.items()):
        return model
    model = copied(model, {})
    values = unsaved | hugging_face.computed(model, lost)
    if lost := [name for name, x in values.items() if x.is_meta]:
        raise loading.without_values(lost)
    for name, x in unsaved.items():
        new = values[name].to(device if x.is_meta else x.device, dtypes[name], copy=True)
        loading.put(model, [name], x, new)
    return model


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
