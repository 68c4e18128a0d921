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

from ..._base.extras import require
from .layers import copied
from .loading import named_tensors, put

NOTE = "tuckeralt_dtypes"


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
    if not is_pretrained(model):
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


def with_ties(model: Any) -> Any:
    """Some versions of Transformers leave a model on the meta device without its ties."""
    if is_pretrained(model) and any(weight.is_meta for weight in model.parameters()):
        (model := copied(model, {})).tie_weights()
    return model


def left_out(model: nn.Module, state: Mapping[str, Any]) -> set[str]:
    """The fixed weights, such as sinusoidal positions, that saving has left out."""
    ignored = {
        f"{path}.{key}".lstrip(".")
        for path, module in model.named_modules()
        for key in getattr(module, "_keys_to_ignore_on_save", None) or ()
    }
    return ignored & (model.state_dict().keys() - state.keys())


def finish(model: Any, state: Mapping[str, Any], folder: Path) -> None:
    """Give the model its settings for generating, and explain keys that do not match its own."""
    if not is_pretrained(model):
        return
    if (folder / "generation_config.json").is_file():
        settings = require("transformers", "transformers").GenerationConfig
        model.generation_config = settings.from_pretrained(folder)
    own = model.state_dict()
    lacking, spare = own.keys() - state.keys(), state.keys() - own.keys()
    if lacking and spare:
        raise ValueError(
            f"{folder} has {min(spare)!r}, and not {min(lacking)!r}. Either it is of another "
            "architecture, or saving rearranged its weights, as it does those of experts. In that "
            "case, save it with save_pretrained(folder, save_original_format=False)"
        )


def computed(model: nn.Module, names: list[str]) -> dict[str, torch.Tensor]:
    """Those of these tensors that the model's initialisation determines. It changes the model.

    That runs twice, on zeros and on ones. A tensor that it skips, or draws at random, differs.
    """
    tensors, runs = named_tensors(model), []
    paths = {
        ".".join(name.split(".")[:end]) for name in names for end in range(name.count(".") + 1)
    }
    with torch.random.fork_rng([]), torch.no_grad():
        for fill in 0, 1:
            for name in names:
                put(model, [name], old := tensors[name], torch.full_like(old, fill, device="cpu"))
            for path in sorted(paths, key=len, reverse=True):  # a parent may fill its children
                _initialise(model, path)
            runs.append(named_tensors(model))
    return {name: runs[0][name] for name in names if torch.equal(runs[0][name], runs[1][name])}


def _initialise(model: nn.Module, path: str) -> None:
    """As Transformers does: by the nearest model around the module, in a model of models."""
    parts = path.split(".")
    around = (model.get_submodule(".".join(parts[:end])) for end in range(len(parts), -1, -1))
    nearest: Any = next(filter(is_pretrained, around), None)
    if nearest is not None:
        nearest._init_weights(model.get_submodule(path))


def note_buffer_dtypes(model: Any) -> None:
    """Write into the config the dtypes of the buffers that are not saved, such as frequencies.

    They stay in single precision if a model is loaded in half, but not if it is cast to half. The
    dtype of one weight goes with them, and shows whether it was cast once more before it was saved.
    """
    if is_pretrained(model):
        keys, tensors = model.state_dict().keys(), named_tensors(model)
        floats = {n: str(x.dtype) for n, x in tensors.items() if x.is_floating_point()}
        if unsaved := {name: dtype for name, dtype in floats.items() if name not in keys}:
            first = next(iter(floats))
            setattr(model.config, NOTE, {first: floats[first], **unsaved})


def buffer_dtypes(model: Any, state: Mapping[str, Any]) -> dict[str, torch.dtype]:
    """What `note_buffer_dtypes` has written, if anything, as it stood when the state was saved."""
    note = getattr(model.config, NOTE, {}) if is_pretrained(model) else {}
    dtypes = {name: getattr(torch, dtype.removeprefix("torch.")) for name, dtype in note.items()}
    now = [state[name].dtype for name in dtypes if name in state]
    is_cast = any(state[name].dtype != dtype for name, dtype in dtypes.items() if name in state)
    return dict.fromkeys(dtypes, now[0]) if is_cast else dtypes


def is_pretrained(model: object) -> bool:
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)
