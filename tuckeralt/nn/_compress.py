"""Replacing a network's layers by their Tucker decompositions."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from .._api.calls import tucker
from .._setup import checks
from ._layers import joined, stand_in
from ._selection import PLAIN, chosen, obstacle


@dataclass(frozen=True)
class LayerReport:
    """What became of one layer."""

    name: str
    parameters_before: int
    parameters_after: int
    rank: tuple[int, ...] | None = None
    """Of the output and the input channels; for a Linear, one number."""
    error: float | None = None
    """The relative error of the weight at that rank."""
    left_alone: str | None = None
    """The reason, if the layer was not replaced."""


@dataclass(frozen=True)
class Report:
    """Every chosen layer, and the parameters of the whole model. Print it for a table."""

    layers: list[LayerReport]
    parameters_before: int
    parameters_after: int

    def __str__(self) -> str:
        width = max([5, *(len(layer.name) for layer in self.layers)])
        lines = [f"{'layer':{width}}  {'rank':12}{'parameters':>25}  {'error':>8}"]
        for layer in [
            *self.layers,
            LayerReport("model", self.parameters_before, self.parameters_after),
        ]:
            counts = f"{layer.parameters_before:,} -> {layer.parameters_after:,}"
            error = "" if layer.error is None else f"{layer.error:.3g}"
            note = f"left alone: {layer.left_alone}" if layer.left_alone else ""
            rank = str(layer.rank or "")
            lines.append(
                f"{layer.name:{width}}  {rank:12}{counts:>25}  {error:>8}  {note}".rstrip()
            )
        return "\n".join(lines)


def compress(
    model: nn.Module,
    rank: int | float | Sequence[int] | None = None,
    *,
    error: float | None = None,
    layers: Sequence[str] | Mapping[str, Any] | None = None,
) -> Any:
    """A copy of `model` in which each Conv1d, Conv2d and Conv3d is three convolutions.

    The first reduces the input channels, the second has the kernel, and the third restores the
    output channels. `rank` is one number or (out, in), capped at each layer's channels, or the
    share of each weight's entries to keep. `error` bounds each weight's relative error instead.
    `layers` names the only ones to compress, or maps each name to its own rank. A named Linear
    becomes two. The copy's `tucker_report` says what became of each layer.

    >>> small = compress(nn.Sequential(nn.Conv2d(32, 64, 3)), rank=8)
    >>> [tuple(layer.weight.shape) for layer in small[0]]
    [(8, 32, 1, 1), (8, 8, 3, 3), (64, 8, 1, 1)]
    """
    _check_model(model)
    selection = chosen(model, layers)
    own = [each for _, each in selection.values() if each is not None]
    if not own or len(own) < len(selection) or (rank is not None and error is not None):
        checks.one_target(rank, error)
    for each in own if rank is None else [rank, *own]:
        checks.ranks(each, (2**31, 2**31), (0, 1))
    if error is not None and not 0 < checks.real(error, "error") < 1:
        raise ValueError(f"error must lie between 0 and 1; got {error}")
    uses = Counter(id(p) for module in model.modules() for p in module.parameters(recurse=False))
    memo: dict[int, Any] = {}
    reports = []
    for name, (layer, each) in selection.items():
        if reason := obstacle(model, layer, uses):
            reports.append(LayerReport(name, _count(layer), _count(layer), left_alone=reason))
        else:
            target: tuple[Any, Any] = (rank, error) if each is None else (each, None)
            reports.append(_compress_layer(name, layer, *target, memo))
    small = _copied(model, memo)
    small.tucker_report = Report(reports, _count(model), _count(small))
    return small


def restore(model: nn.Module, state_dict: Mapping[str, torch.Tensor]) -> Any:
    """A compressed model, from the original architecture and the compressed `state_dict`."""
    _check_model(model)
    memo: dict[int, Any] = {}
    for name, layer in model.named_modules():
        core = state_dict.get(f"{name}.1.weight".lstrip("."))
        if isinstance(layer, PLAIN) and core is not None:
            memo[id(layer)] = stand_in(layer, core.shape[int(core.ndim == 2) : 2], memo)
    small = _copied(model, memo)
    small.load_state_dict(state_dict)
    return small


def _compress_layer(
    name: str, layer: Any, rank: Any, error: float | None, memo: dict[int, Any]
) -> LayerReport:
    before, weight = _count(layer), layer.weight
    modes = (0,) if isinstance(layer, nn.Linear) else (0, 1)
    if rank is not None and not checks.is_scalar(rank):
        rank = [min(k, channels) for k, channels in zip(rank, weight.shape, strict=False)]
        rank = rank if len(modes) == 2 else min(rank)
    if rank is not None:
        rank = list(checks.fillable(weight.shape, checks.ranks(rank, weight.shape, modes)).values())
    result = tucker(weight, rank, error=error, modes=modes)
    alone = partial(LayerReport, name, before, before, result.rank)
    if result.compression_ratio <= 1:
        return alone(result.relative_error, "it would not shrink")
    chain, (outputs, *inputs) = stand_in(layer, result.rank, memo), result.factors
    with torch.no_grad():
        for part, values in zip(
            chain, (*(f.mT for f in inputs), result.core, outputs), strict=True
        ):
            part.weight.copy_(values.reshape(part.weight.shape))
        # The layers hold the weight's own dtype, which may be coarser than the one we computed in.
        wide = torch.promote_types(weight.dtype, torch.float64)
        held, exact = joined([part.weight.to(wide) for part in chain]), weight.to(wide)
        actual = float((held - exact).norm() / exact.norm().clamp(min=1e-300))
    if error is not None and actual > error:
        return alone(actual, f"{weight.dtype} breaks the bound")
    memo[id(layer)] = chain
    return LayerReport(name, before, _count(chain), result.rank, actual)


def _copied(model: nn.Module, memo: dict[int, Any]) -> Any:
    """A deep copy in which the modules in `memo` are replaced, however many places share them."""
    for module in model.modules():
        for value in vars(module).values():
            if isinstance(value, torch.Tensor) and not value.is_leaf:  # as pruning leaves behind
                memo[id(value)] = value.detach().clone()
    return copy.deepcopy(model, memo)


def _check_model(model: object) -> None:
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(
            f"model must be a torch.nn.Module that is not scripted; got {type(model).__name__}"
        )


def _count(module: nn.Module) -> int:
    return sum(
        p.numel() for p in module.parameters() if not isinstance(p, nn.UninitializedParameter)
    )
