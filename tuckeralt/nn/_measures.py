"""Measuring compressed layers on data: their errors and their cost."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from math import inf, sqrt
from typing import Any

from torch import Tensor, nn

from ._moments import Moments, rows_of
from ._runner import Batch, Runner, tensors_in, widened


def output_change(
    runner: Runner, batches: Iterable[Batch], chains: Mapping[str, Any]
) -> float | None:
    """The relative change in the model's output, or None if there is nothing to compare."""
    lost, total, compared = 0.0, 0.0, False
    for batch in batches:
        old, new = runner.outputs(batch, {}), runner.outputs(batch, chains)
        if [y.shape for y in old] != [y.shape for y in new]:
            return None
        for before, after in zip(old, new, strict=True):
            counted = before.isfinite()  # a model may mask some of its logits with -inf
            lost += _energy((widened(after) - before).where(counted, 0))
            total += _energy(before.where(counted, 0))
            compared = compared or bool(counted.any())
    return _ratio(lost, total) if compared else None


def layer_errors(
    runner: Runner, batches: Iterable[Batch], chains: Mapping[str, Any]
) -> dict[str, float]:
    """Each chain's error on its layer's inputs, relative to how much that layer's output varies."""
    lost = dict.fromkeys(chains, 0.0)
    outputs = {name: Moments(diagonal=True) for name in chains}

    def compared(name: str, x: Tensor) -> Tensor:
        y = runner.original(name, x)
        lost[name] += _energy(widened(chains[name](x)) - y)
        outputs[name].add(rows_of(runner.layer(name), widened(y)))
        return y

    for batch in batches:
        runner.outputs(batch, {name: partial(compared, name) for name in chains})
    return {
        name: _ratio(lost[name], seen.count * float(seen.covariance().real.sum()))
        for name, seen in outputs.items()
        if seen.count
    }


class Usage:
    """Counts the positions at which layers read and write, while batches pass through a network."""

    def __init__(self, runner: Runner, names: Iterable[str]) -> None:
        self._layers = {name: runner.layer(name) for name in names}
        self._samples, self._read, self._written = 0, Counter[str](), Counter[str]()

    def counting(self, batches: Iterable[Batch]) -> Generator[Batch]:
        """The same batches. The caller must run the network once on each.

        Every call counts from zero.
        """
        self._samples, self._read, self._written = 0, Counter(), Counter()
        with ExitStack() as hooks:
            for name, layer in self._layers.items():
                count = partial(self._count, name)
                hooks.enter_context(layer.register_forward_hook(count, with_kwargs=True))
            for batch in batches:
                self._samples += next((len(t) for t in tensors_in(batch) if t.ndim), 1)
                yield batch

    def was_called(self, name: str) -> bool:
        return name in self._written

    def rows(self, name: str) -> int:
        """The outputs of each channel of a layer, over all samples, positions and calls."""
        return self._written[name]

    def multiply_adds(self, name: str, chain: Any) -> tuple[int, int]:
        """The cost for one sample of a layer, and of its chain if it has one."""
        layer = self._layers[name]
        read, written = self._read[name] / self._samples, self._written[name] / self._samples
        before = round(
            layer.weight.numel() * (read if getattr(layer, "transposed", 0) else written)
        )
        if chain is None:
            return before, before
        first, *rest = (part.weight.numel() for part in chain)
        return before, round(first * read + sum(rest) * written)

    def _count(self, name: str, layer: Any, args: Any, kwargs: Any, output: Any) -> None:
        kind = "features" if isinstance(layer, nn.Linear) else "channels"
        for x, y in zip(tensors_in([args, kwargs])[:1], tensors_in(output), strict=False):
            self._read[name] += x.numel() // getattr(layer, f"in_{kind}")
            self._written[name] += y.numel() // getattr(layer, f"out_{kind}")


def _energy(tensor: Tensor) -> float:
    return float(widened(tensor).abs().square().sum())


def _ratio(lost: float, total: float) -> float:
    return sqrt(lost / total) if total else inf if lost else 0.0
