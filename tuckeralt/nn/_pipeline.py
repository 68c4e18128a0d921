"""The steps that compress a network to a budget, or for its outputs on data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from math import ceil, floor
from typing import Any

from torch import Tensor, nn

from .._base.warn import first_few, warn
from ._batch_norms import from_weights
from ._budget import Frontier, Pair, allocate, chain_size
from ._calibration import Calibration
from ._layers import count_parameters, filled, inner_layers, weight_error
from ._measures import Usage, layer_errors, output_change
from ._moments import rows_of
from ._plain import compress_weight, ranks_for
from ._regression import Regression
from ._report import LayerReport
from ._runner import Runner, widened
from ._sensitivity import INPUT_DAMPING, Statistics, Survey, survey
from ._shortfall import shortfall
from ._weighted import Weighted

# A layer that breaks the error bound is fitted again at higher ranks, this many times in all.
ATTEMPTS = 4
# Inputs of a layer that are less correlated than this with the original's are other samples.
LEAST_CORRELATION = 0.2


class Compression:
    """One run on the `layers` of a model. `uses` counts the modules that hold each parameter.

    It puts each replacement in `memo`, under the id of the layer, and each report in `reports`.
    """

    def __init__(
        self,
        model: nn.Module,
        layers: Mapping[str, Any],
        uses: Counter[int],
        memo: dict[int, Any],
        reports: dict[str, LayerReport],
    ) -> None:
        self._model, self._layers, self._uses = model, layers, uses
        self._inner = inner_layers(model)
        self._survey = Survey({}, [])
        self._chains: dict[str, Any] = {}
        self._memo, self._reports = memo, reports

    def budget(self, keep: float, ranks: Mapping[str, Any]) -> int:
        """The entries that `keep` leaves for the weights of the layers not named in `ranks`."""
        total = count_parameters(self._model)
        savings = {}
        for name, layer in self._layers.items():
            size = self._size(name, _pair(layer, ranks.get(name, 1)))
            savings[id(layer)] = max(0, layer.weight.numel() - size)
        if (smallest := total - sum(savings.values())) > floor(keep * total):
            fixed = {id(self._layers[name]) for name in ranks}
            # Half a parameter more keeps the rounding of this share from losing one.
            share = min(1, ceil(1000 * (smallest + 0.5) / total) / 1000)
            raise ValueError(
                f"keep={keep} allows {floor(keep * total):,} parameters, but the model has "
                f"{smallest:,} {'with the given ranks' if ranks else 'even at the lowest ranks'}. "
                f"Of these, {shortfall(self._model, self._uses, savings, fixed)}. "
                f"With these layers, raise keep to at least {share}"
            )
        shared = [layer for name, layer in self._layers.items() if name not in ranks]
        least = sum(layer.weight.numel() - savings[id(layer)] for layer in shared)
        return least + floor(keep * total) - smallest

    def read(self, data: Any, runner: Runner, usage: Usage, bar: Any, gradients: bool) -> None:
        """Gather each layer's statistics. Without this step, all is done from the weights."""
        self._runner, self._usage, self._bar = runner, usage, bar
        bar.set_description_str("reading the data")
        self._data = Calibration(data, runner, bar)
        bar.set_description_str("measuring the layers")
        self._survey = survey(
            runner, lambda: usage.counting(self._data.fitted()), list(self._layers), gradients
        )

    def fit(self, ranks: Mapping[str, Any], budget: int | None) -> None:
        """Compress the layers in `ranks` as it says, and the others to `budget` together."""
        shared = [] if budget is None else [name for name in self._layers if name not in ranks]
        weighted = {name: self._weighted(name) for name in [*ranks, *shared]}
        self._warn_of_missing_gradients(shared)
        pairs: dict[str, Pair | None] = {}
        for name, rank in ranks.items():
            pair = _pair(self._layers[name], rank)
            if self._size(name, pair) < self._layers[name].weight.numel():
                pairs[name] = pair
            else:
                self._leave(name, "it would not shrink")
        if budget is not None:
            frontiers = {name: self._frontier(name, weighted[name]) for name in shared}
            pairs |= allocate(frontiers, {n: weighted[n].importance for n in shared}, budget)
        for name in shared:
            if pairs[name] is None:
                self._leave(name, "the parameters saved would not repay the error")
        unreached = [[name] for name in weighted if name not in self._survey.layers]
        groups = [[n for n in group if pairs.get(n)] for group in self._survey.groups + unreached]
        groups = [group for group in groups if group]
        for index, group in enumerate(groups, 1):
            if self._survey.layers:
                self._bar.set_description_str(f"fitting {group[0]} ({index} of {len(groups)})")
            chains = self._fitted({name: (weighted[name], pairs[name]) for name in group}, True)
            for name, chain in chains.items():
                self._replace(name, chain, weight_error(self._layers[name], chain))

    def fit_within(self, error: float, names: list[str]) -> None:
        """Compress these layers as far as keeps the error of each one's output within the bound."""
        weighted = {}
        for name in names:
            if name in self._survey.layers:
                # Damping counts as squared error, so it must be small beside the bound's square.
                weighted[name] = self._weighted(name, INPUT_DAMPING * error**2)
            else:
                layer = self._layers[name]
                self._reports[name] = compress_weight(name, layer, None, error, self._memo)
        frontiers = {name: self._frontier(name, each) for name, each in weighted.items()}
        allowed = dict.fromkeys(weighted, error**2)
        for _ in range(ATTEMPTS):
            plans = {}
            for name, loss in allowed.items():
                if pair := frontiers[name].ranks[frontiers[name].smallest_within(loss)]:
                    plans[name] = weighted[name], pair
                    self._leave(name, "no rank that was tried keeps the bound")
                else:
                    self._leave(name, "it would not shrink")
            if not plans:
                return
            self._bar.set_description_str(f"fitting {len(plans)} layers")
            chains, allowed = self._fitted(plans, False), {}
            for name, actual in layer_errors(self._runner, self._data.fitted(), chains).items():
                if actual <= error:
                    self._replace(name, chains[name], actual)
                else:  # the estimate was too low by this factor, so aim a little below the bound
                    frontier = frontiers[name]
                    estimate = frontier.losses[frontier.ranks.index(plans[name][1])]
                    allowed[name] = 0.9 * estimate * (error / actual) ** 2

    def finish(self) -> float | None:
        """Add the multiply-adds to the reports, and measure the change of the output."""
        self._warn_of_few_samples()
        for name, report in self._reports.items():
            # The parent of a layer that cannot be compressed may use its weight without a call.
            if name in self._layers or self._usage.was_called(name):
                before, after = self._usage.multiply_adds(name, self._chains.get(name))
                self._reports[name] = replace(
                    report, multiply_adds_before=before, multiply_adds_after=after
                )
        self._bar.set_description_str("checking the result")
        return output_change(self._runner, self._data.held_out(), self._chains)

    def _warn_of_missing_gradients(self, names: list[str]) -> None:
        seen = self._survey.layers
        if missing := [repr(n) for n in names if n in seen and not seen[n].gradients.count]:
            cause = (
                f"the model cannot be backpropagated. PyTorch says: {self._survey.failure}"
                if self._survey.failure
                else "the forward pass uses no_grad, inference_mode or detach, or the output does "
                "not depend on them"
            )
            warn(
                f"no gradient reaches {first_few(missing)}, so keep cannot tell what these layers "
                "cost the output. Each gives up the average share, which may lose much more "
                f"accuracy. The cause is that {cause}"
            )

    def _warn_of_few_samples(self) -> None:
        """With fewer equations than a layer has inputs, the data cannot determine its output."""
        inputs = {name: self._layers[name].weight[0].numel() for name in self._chains}
        rows = {name: self._usage.rows(name) for name in self._chains}
        few = [name for name in self._chains if 0 < rows[name] < inputs[name]]
        if few := sorted(few, key=lambda name: rows[name] / inputs[name]):
            names = first_few([repr(name) for name in few])
            warn(
                f"data has too few samples to fit {names} well: for {few[0]!r}, "
                f"the samples times the positions come to {rows[few[0]]:,}, but each output has "
                f"{inputs[few[0]]:,} inputs. The result may be poor on other samples; give more"
            )

    def _fitted(self, plans: Mapping[str, Any], in_place: bool) -> dict[str, Any]:
        """Fit layers to the original's outputs, in one pass.

        `in_place` gives them the inputs of the network as compressed so far, so that they make up
        for the errors of the layers before them.
        """
        fits = {
            name: Regression(weighted, pair, weighted.mean is not None)
            for name, (weighted, pair) in plans.items()
        }
        statistics = self._survey.layers
        calls = {name: statistics[name].calls for name in plans if name in statistics}
        for batch in self._data.fitted() if calls else ():
            originals = actual = self._runner.inputs(batch, {}, calls)
            if in_place and self._chains:
                actual = self._runner.inputs(batch, self._chains, calls)
            for name in calls:
                inputs, sources = actual[name], originals[name]
                if not (inputs is sources or _correspond(statistics[name], inputs, sources)):
                    sources = inputs
                dtype = self._layers[name].weight.dtype  # under autocast, the input's may differ
                for x, source in zip(inputs, sources, strict=True):
                    fits[name].add(x.to(dtype), self._runner.original(name, source.to(dtype)))
        return {
            name: filled(self._layers[name], *fit.solve(), self._memo) for name, fit in fits.items()
        }

    def _weighted(self, name: str, damping: float = INPUT_DAMPING) -> Weighted:
        # A bias inside an earlier chain would be missing from the `bias` that the chain reports.
        layer = self._layers[name]
        may_have_bias = id(layer) not in self._inner
        if name in self._survey.layers:
            return self._survey.layers[name].weighted(may_have_bias, damping)
        weighted = from_weights(self._model, layer, may_have_bias)
        return replace(weighted, importance=None) if self._survey.layers else weighted

    def _new_bias(self, name: str) -> int:
        """The most parameters that a fitted bias adds to the model."""
        layer = self._layers[name]
        is_own = layer.bias is not None and self._uses[id(layer.bias)] == 1
        return 0 if is_own else len(layer.weight)

    def _size(self, name: str, pair: Pair) -> int:
        return int(chain_size(self._layers[name].weight.shape, *pair)) + self._new_bias(name)

    def _frontier(self, name: str, weighted: Weighted) -> Frontier:
        losses = weighted.losses().cpu().numpy()
        return Frontier.of(weighted.layer.weight.shape, losses, self._new_bias(name))

    def _leave(self, name: str, reason: str) -> None:
        size = count_parameters(self._layers[name])
        self._reports[name] = LayerReport(name, size, size, left_alone=reason)

    def _replace(self, name: str, chain: Any, error: float) -> None:
        layer = self._layers[name]
        self._memo[id(layer)] = self._chains[name] = chain
        rank = tuple(chain[1].weight.shape[int(len(chain) == 2) : 2])
        sizes = count_parameters(layer), count_parameters(chain)
        self._reports[name] = LayerReport(name, *sizes, rank, error)


def _pair(layer: Any, rank: Any) -> Pair:
    ranks = ranks_for(layer, rank)
    return ranks[0], ranks[-1]


def _correspond(statistics: Statistics, actual: list[Tensor], originals: list[Tensor]) -> bool:
    """Whether two runs gave a layer the same samples, in the same order.

    A network that routes or sorts its samples may not. The original's outputs are then no target.
    """
    if [x.shape for x in actual] != [x.shape for x in originals]:
        return False
    for pair in zip(actual, originals, strict=True):
        a, b = (rows_of(statistics.layer, widened(x)) - statistics.inputs.mean for x in pair)
        if (a.conj() * b).sum().real < LEAST_CORRELATION * a.norm() * b.norm():
            return False
    return True
