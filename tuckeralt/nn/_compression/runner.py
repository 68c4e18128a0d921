"""Running a private copy of a network, with some of its layers watched or replaced."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import fields, is_dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .layers import copied
from .modes import autocasting
from .parents import without_fused_kernels

Batch: TypeAlias = "Tensor | dict[str, Any]"
Forward: TypeAlias = Callable[[Tensor], Tensor]


class _Finished(BaseException):
    """Ends a forward pass early. A model's own `except Exception` does not catch it."""


class Runner:
    """A frozen copy of a model in evaluation mode, so that the user's model is never run."""

    def __init__(self, model: nn.Module, autocasts: Mapping[str, torch.dtype]) -> None:
        self._callers_autocasts = autocasts
        self._autocasts: Mapping[str, torch.dtype] = {}
        self._model = copied(model, {}).eval().requires_grad_(False)
        for module in self._model.modules():
            without_fused_kernels(module)
            if isinstance(module, nn.DataParallel):  # its replicas would not see a replaced layer
                module.device_ids = []
            elif isinstance(module, nn.RNNBase):  # cuDNN has its backward pass in training only
                module.training, module.dropout = True, 0.0
        self.device: torch.device = next(model.parameters(), torch.empty(0)).device

    def choose_precision(self, batch: Batch) -> None:
        """Run under the caller's autocast from now on, if the model fails on `batch` without it."""
        if self._callers_autocasts:
            try:
                self.outputs(batch, {})
            except RuntimeError:
                self._autocasts = self._callers_autocasts

    def layer(self, name: str) -> Any:
        return self._model.get_submodule(name)

    def original(self, name: str, x: Tensor) -> Tensor:
        """The output of a layer itself, even while it is replaced."""
        layer = self.layer(name)
        output: Tensor = type(layer).forward(layer, x)
        return output

    def forked_generators(self) -> AbstractContextManager[Any]:
        """A context that puts PyTorch's global random generators back as they were."""
        if hasattr(getattr(torch, self.device.type, None), "get_rng_state"):
            return torch.random.fork_rng([self.device], device_type=self.device.type)
        return torch.random.fork_rng([], device_type="cpu")

    def outputs(self, batch: Batch, replaced: Mapping[str, Forward]) -> list[Tensor]:
        """The floating-point tensors in the output, with the named layers replaced."""
        for name, forward in replaced.items():
            self.layer(name).forward = lambda input, forward=forward: forward(input)
        try:
            # A model that draws random numbers draws the same ones in every run on this batch.
            # It gets a copy of the batch, since it may write to its input.
            with self.forked_generators(), autocasting(self._autocasts):
                if isinstance(batch, Tensor):
                    output = self._model(batch.clone())
                else:
                    output = self._model(**map_tensors(torch.clone, batch))
        finally:
            for name in replaced:
                del self.layer(name).forward
        found = [t for t in tensors_in(output) if t.is_floating_point() or t.is_complex()]
        if not found:
            raise TypeError(
                "the model must return floating-point tensors, alone or in a tuple, a dict or a "
                f"dataclass; found none in its {type(output).__name__}"
            )
        return [t for t in found if t.ndim] or found  # a scalar beside other outputs is a loss

    def inputs(
        self, batch: Batch, replaced: Mapping[str, Forward], calls: Mapping[str, int]
    ) -> dict[str, list[Tensor]]:
        """What the layers named in `calls` receive. The pass ends after that many calls of each."""
        seen: dict[str, list[Tensor]] = {name: [] for name in calls}

        def recording(name: str) -> Forward:
            def forward(x: Tensor) -> Tensor:
                seen[name].append(x.clone())
                if all(len(seen[each]) >= count for each, count in calls.items()):
                    raise _Finished
                return self.original(name, x)

            return forward

        with suppress(_Finished):
            self.outputs(batch, {**replaced, **{name: recording(name) for name in calls}})
        return seen


def tensors_in(value: Any) -> list[Tensor]:
    """Every tensor in nested tuples, lists, mappings and dataclasses."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, Mapping):
        value = list(value.values())
    elif is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, tuple | list):
        return [tensor for item in value for tensor in tensors_in(item)]
    return []


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value` with `function` applied to every tensor in its plain tuples, lists and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map_tensors(function, item) for item in value)
    return value


def widened(tensor: Tensor) -> Tensor:
    """The tensor in single precision at least, and without its history."""
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32))
