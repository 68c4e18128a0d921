"""One pass over the data, forward and backward, that finds what each layer's errors cost."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from functools import partial
from statistics import geometric_mean
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from .measures import OutputMeans, Variations
from .modes import ordinary_modes
from .moments import Moments, channels_last, patches, rows_of
from .runner import Batch, Runner, widened
from .weighted import Root, Weighted

# Beyond this many channels only their variances are kept: the covariance would take 256 MB.
WIDEST = 8192
# Shares of the mean variance that are added to each covariance, so that a direction which the
# samples happen to miss still counts. The gradient is the noisiest: it has one probe a sample.
INPUT_DAMPING, GRADIENT_DAMPING = 0.01, 0.1
# The covariance of the kernel positions is that of this many randomly signed sums of the channels.
SKETCH = 8


class Statistics:
    """What one layer has seen."""

    def __init__(self, layer: Any) -> None:
        outputs, inputs = layer.weight.shape[:2]
        self.layer, self.calls = layer, 0
        """`calls` is the largest number in one forward pass."""
        self.inputs, self.positions = Moments(inputs > WIDEST), Moments()
        self.gradients = Moments(outputs > WIDEST)
        self._generator = torch.Generator().manual_seed(0)

    def add_call(self, x: Tensor) -> None:
        x = channels_last(self.layer, widened(x))
        self.inputs.add(x.flatten(0, -2))
        if self.layer.weight[0, 0].numel() > 1:
            shape = x.shape[-1], SKETCH
            signs = torch.randint(2, shape, generator=self._generator, device="cpu") * 2 - 1
            for block in patches(self.layer, (x - self.inputs.mean) @ signs.to(x)):
                self.positions.add(block.transpose(0, 1).flatten(1).mT)

    def add_gradient(self, gradient: Tensor | None) -> None:
        if gradient is not None:
            self.gradients.add(rows_of(self.layer, widened(gradient)).conj())

    def weighted(self, centred: bool, damping: float) -> Weighted:
        """The layer's norm. Without gradients, it measures the layer's own output.

        A layer that may have a bias can restore the mean, so its covariances are `centred`.
        `damping` is for those of its inputs.
        """
        ones = widened(self.layer.weight.new_ones(len(self.layer.weight)))
        gradients = self.gradients.covariance(centred=False) if self.gradients.count else 0 * ones
        positions = self.positions.covariance() if self.positions.count else ones[:1]
        inputs = self.inputs.covariance(centred)
        if not all(bool(each.abs().max().isfinite()) for each in (inputs, gradients)):
            raise ValueError(
                "the data gives NaN or infinite values in the model's layers or in their gradients"
            )
        result = Weighted(
            self.layer,
            Root(gradients, GRADIENT_DAMPING),
            Root(inputs, damping),
            Root(positions, damping),
            self.inputs.mean if centred else None,
            None,
        )
        if result.outputs.scale:
            scale = self.gradients.count * result.outputs.scale * result.inputs.scale
            result.importance = scale * float(result.tensor.norm()) ** 2
        return result


@dataclass
class Survey:
    """The statistics of the layers that the data reached."""

    layers: dict[str, Statistics] = field(default_factory=dict)
    means: OutputMeans = field(default_factory=OutputMeans)
    groups: list[list[str]] = field(default_factory=list)
    """The layers in the order of their first calls. Those of a group read the same tensor."""
    failure: str | None = None
    """What PyTorch said, if gradients were wanted and the model could not give any."""


def survey(
    runner: Runner, batches: Callable[[], Generator[Batch]], names: list[str], gradients: bool
) -> Survey:
    """Gather the statistics, with gradients if they are wanted and the model can give them.

    A model that was written for inference may overwrite what its backward pass needs. It is run
    again, and those tensors are copied, which takes more memory. If that fails too, it is run
    without gradients, so an error that has another cause is raised then.
    """
    failure = None
    for saving in (nullcontext(), saved_tensors_hooks(_snapshot, lambda x: x)) if gradients else ():
        try:
            with saving, closing(batches()) as each:
                return _one_pass(runner, each, names, gradients=True)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            failure = str(error).partition("\n")[0]
    found = _one_pass(runner, batches(), names, gradients=False)
    found.failure = failure
    return found


def _snapshot(tensor: Tensor) -> Tensor:
    """A copy that no later in-place operation reaches. The weights need none."""
    is_weight = isinstance(tensor, nn.Parameter) or isinstance(tensor._base, nn.Parameter)
    return tensor if is_weight else tensor.detach().clone()


def _one_pass(
    runner: Runner, batches: Iterable[Batch], names: list[str], gradients: bool
) -> Survey:
    """The gradient is that of a random projection of the outputs, which all count alike."""
    found, calls = Survey(), Counter[str]()
    variations = Variations(found.means)
    generator = torch.Generator().manual_seed(0)
    previous: Tensor | None = None
    previous_version = 0

    def watched(name: str, x: Tensor) -> Tensor:
        nonlocal previous, previous_version
        y = runner.original(name, x)
        calls[name] += 1
        if not y.numel():
            return y
        if name not in found.layers:
            found.layers[name] = Statistics(runner.layer(name))
            version = 0 if x.is_inference() else x._version  # it counts the in-place changes
            if x is not previous or version != previous_version:
                found.groups.append([])
            found.groups[-1].append(name)
            previous, previous_version = x, version
        statistics = found.layers[name]
        statistics.calls = max(statistics.calls, calls[name])
        with ordinary_modes([x]):  # the forward pass may have set modes of its own
            statistics.add_call(x)
        if not gradients or not torch.is_grad_enabled():
            return y
        y.requires_grad_().register_hook(statistics.add_gradient)  # type: ignore[no-untyped-call]
        return y.clone()  # an in-place activation may overwrite this one

    for batch in batches:
        calls.clear()
        with torch.set_grad_enabled(gradients):
            outputs = runner.outputs(batch, {name: partial(watched, name) for name in names})
        found.means.add(outputs)
        weights = [1.0]
        if len(outputs) > 1:
            variations.add(outputs)
            weights = _weights([variations[index] for index in range(len(outputs))])
        if pairs := [(y, w) for y, w in zip(outputs, weights, strict=True) if y.requires_grad]:
            draw = partial(torch.randn, generator=generator, device="cpu")
            probes = [w * draw(y.shape, dtype=y.dtype).to(y.device) for y, w in pairs]
            torch.autograd.backward([y for y, _ in pairs], probes)
    return found


def _weights(variations: list[float]) -> list[float]:
    """One over each output's deviation, scaled to lie around 1, since half precision is narrow."""
    typical = geometric_mean([each for each in variations if each > 0] or [1])
    return [(typical / each) ** 0.5 if each > 0 else 1.0 for each in variations]
