"""Measuring compressed layers on data: their errors and their cost."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from math import inf, sqrt
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .moments import Moments, rows_of
from .runner import Batch, Runner, tensors_in, widened

CONSTANT = 1e-10  # of an output's sum of squares: a smaller variation is rounding


class OutputMeans:
    """The mean of each of a model's outputs over axis 0, and over any axis whose length varies."""

    def __init__(self) -> None:
        self._totals: dict[tuple[int, int], Tensor] = {}  # sums and counts, by position and order

    def add(self, outputs: Sequence[Tensor]) -> None:
        for index, y in enumerate(map(widened, outputs)):
            rows = y if y.ndim else y[None]
            sums = rows.sum(0, keepdim=True)
            counts = torch.full_like(sums, len(rows))
            if not sums.sum().isfinite():  # a model may mask some of its logits with -inf
                sums, counts = (
                    rows.where(rows.isfinite(), 0).sum(0)[None],
                    rows.isfinite().sum(0)[None],
                )
            totals = torch.stack([sums, counts.to(sums.dtype)])
            if (old := self._totals.get((index, y.ndim))) is not None:
                old = _pooled(old, totals.shape)
                totals = old + _pooled(totals, old.shape)
            self._totals[index, y.ndim] = totals

    def of(self, index: int, y: Tensor) -> Any:
        """The mean of an output, in a shape that broadcasts against it."""
        if (totals := self._totals.get((index, y.ndim))) is None:
            return 0.0
        sums, counts = _pooled(totals, (2, *(y.shape or [1])))
        return sums / counts.real.clamp(min=1)


def _pooled(totals: Tensor, shape: Sequence[int]) -> Tensor:
    """Summed along each axis that has another length in `shape`."""
    axes = [axis for axis, size in enumerate(shape) if size != totals.shape[axis]]
    return totals.sum(axes, keepdim=True) if axes else totals


class Variations:
    """How much each of a model's outputs has varied about its mean, as a sum of squares."""

    def __init__(self, means: OutputMeans) -> None:
        self._means = means
        self._varied, self._whole = defaultdict[int, float](float), defaultdict[int, float](float)

    def add(self, outputs: Sequence[Tensor]) -> None:
        for index, y in enumerate(outputs):
            y, counted = widened(y), y.isfinite()
            self._varied[index] += _energy((y - self._means.of(index, y)).where(counted, 0))
            self._whole[index] += _energy(y.where(counted, 0))

    def __getitem__(self, index: int) -> float:
        """A constant output among others has its own size in place of that."""
        varied, whole = self._varied[index], self._whole[index]
        return whole if len(self._whole) > 1 and varied <= CONSTANT * whole else varied


def output_change(
    runner: Runner, batches: Iterable[Batch], chains: Mapping[str, Any], means: OutputMeans
) -> float | None:
    """The largest change in an output over its variation, or None if nothing can be compared."""
    lost, variations = defaultdict[int, float](float), Variations(means)
    for batch in batches:
        old, new = runner.outputs(batch, {}), runner.outputs(batch, chains)
        if [y.shape for y in old] != [y.shape for y in new]:
            return None
        variations.add(old)
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            if (counted := before.isfinite()).any():
                lost[index] += _energy((widened(after) - before).where(counted, 0))
    changes = [_ratio(each, variations[index]) for index, each in lost.items()]
    return float(np.max(changes)) if changes else None  # which keeps a NaN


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
