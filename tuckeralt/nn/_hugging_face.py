"""What Hugging Face's models do differently. `transformers` is imported only for its own models."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._base.extras import require


def is_conv1d(module: object) -> bool:
    """Whether it is the linear layer of GPT-2, which holds its weight transposed."""
    kind = type(module)
    return kind.__name__ == "Conv1D" and kind.__module__.startswith("transformers.")


def as_linear(layer: Any) -> nn.Linear:
    """The same map, on the same memory."""
    inputs, outputs = layer.weight.shape
    linear = nn.Linear(inputs, outputs, device="meta")
    linear.weight = nn.Parameter(layer.weight.detach().mT, layer.weight.requires_grad)
    linear.bias = layer.bias
    return linear.train(layer.training)


def saved_state(folder: Path) -> dict[str, torch.Tensor]:
    """The tensors that `save_pretrained` wrote, in one file or in several."""
    names = ["model.safetensors"]
    if not (folder / names[0]).is_file():
        if not (index := folder / "model.safetensors.index.json").is_file():
            raise ValueError(f"{folder} holds no model.safetensors, as save_pretrained writes")
        names = sorted(set(json.loads(index.read_text("utf-8"))["weight_map"].values()))
    load = require("safetensors.torch", "transformers").load_file
    return {key: tensor for name in names for key, tensor in load(folder / name).items()}


def with_own_keys(model: nn.Module, state: Mapping[str, Any]) -> Mapping[str, Any]:
    """`save_pretrained` gives some weights their names in an older checkpoint. Undo that."""
    if not _is_pretrained(model):
        return state
    with suppress(ImportError):  # before version 5, it renamed nothing
        from transformers.conversion_mapping import get_model_conversion_mapping
        from transformers.core_model_loading import WeightRenaming

        rules = get_model_conversion_mapping(model)  # type: ignore[arg-type, unused-ignore]
        own = model.state_dict().keys()

        def renamed(key: str) -> str:
            is_own = key in own or re.sub(r"(\.\d)+\.\w+$", ".weight", key) in own  # or a chain's
            for rule in () if is_own else rules:
                key = rule.rename_source_key(key)[0] if isinstance(rule, WeightRenaming) else key
            return key

        return {renamed(key): tensor for key, tensor in state.items()}
    return state


def completed(model: Any, state: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """With the fixed weights that saving leaves out. The model gets its settings for generating."""
    if not _is_pretrained(model):
        return state
    if (folder / "generation_config.json").is_file():
        settings = require("transformers", "transformers").GenerationConfig
        model.generation_config = settings.from_pretrained(folder)
    own = model.state_dict()
    fixed = (own.keys() - state.keys()) & set(model._keys_to_ignore_on_save or ())
    for key in fixed:
        compute_buffers(model, model.get_submodule(key.rpartition(".")[0]))
    lacking, spare = own.keys() - state.keys() - fixed, state.keys() - own.keys()
    if lacking and spare:
        raise ValueError(
            f"{folder} has {min(spare)!r}, and not {min(lacking)!r}. Either it is of another "
            "architecture, or saving rearranged its weights, as it does those of experts. In that "
            "case, save it with save_pretrained(folder, save_original_format=False)"
        )
    return {**state, **{key: model.state_dict()[key] for key in fixed}}


def compute_buffers(model: Any, module: nn.Module) -> bool:
    """Fill the buffers of a module that no state holds, such as positions, if the model can."""
    if can := _is_pretrained(model):
        with torch.random.fork_rng([]):
            model._init_weights(module)
    return can


def _is_pretrained(model: object) -> bool:
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)
