"""The steps that compress a network to a budget, or for its outputs on data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from ..._base.warn import first_few, warn
from .batch_norms import from_weights
from .budget import Frontier, Pair, allocate
from .calibration import Calibration
from .layers import count_parameters, filled, inner_layers, weight_error
from .measures import Usage, layer_errors, output_change
from .plain import compress_weight
from .refinement import Chains, add_samples, refined
from .regression import Regression
from .report import LayerReport
from .runner import Runner
from .sensitivity import INPUT_DAMPING, Survey, survey
from .sizes import Sizes, pair_for
from .weighted import Weighted

# A layer that breaks the error bound is fitted again at higher ranks, this many times in all.
ATTEMPTS = 4
LITTLE_WORK = 1e10  # multiply-adds in a pass over the data: a small part of a second
FAR = 0.5  # of how much the output varies

Plan = tuple[Weighted, Pair]


class Compression:
    """One run on the `layers` of a model.

    It puts each replacement in `memo`, under the id of the layer, and each report in `reports`.
    """

    def __init__(
        self,
        model: nn.Module,
        layers: Mapping[str, Any],
        sizes: Sizes,
        memo: dict[int, Any],
        reports: dict[str, LayerReport],
    ) -> None:
        self._model, self._layers, self._sizes = model, layers, sizes
        self._inner = inner_layers(model)
        self._survey = Survey()
        self._chains: dict[str, Any] = {}
        self._memo, self._reports = memo, reports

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
            pair = pair_for(self._layers[name], rank)
            if self._sizes.at(name, pair) < self._layers[name].weight.numel():
                pairs[name] = pair
            else:
                self._leave(name, "it would not shrink")
        if budget is not None:
            frontiers = {name: self._frontier(name, weighted[name]) for name in shared}
            pairs |= allocate(frontiers, {n: weighted[n].importance for n in shared}, budget)
        for name in shared:
            if pairs[name] is None:
                self._leave(name, "the parameters saved would not repay the error")
        plans = {name: (weighted[name], pair) for name, pair in pairs.items() if pair}
        chains = {name: self._chain(name, Regression(*plan)) for name, plan in plans.items()}
        if self._survey.layers:
            chains = self._refined(chains, plans)
        for name, chain in chains.items():
            self._replace(name, chain, weight_error(self._layers[name], chain))

    def _refined(self, chains: Chains, plans: Mapping[str, Plan]) -> Chains:
        def refit(group: Sequence[str], others: Chains) -> Chains:
            self._bar.set_description_str(f"refitting {group[0]}")
            return self._fitted({name: plans[name] for name in group}, self._chains | others)

        groups = [[name for name in group if name in chains] for group in self._survey.groups]
        # The first fit of a matrix is its own optimum, but a kernel's rests on an approximation.
        weights = {name: self._layers[name].weight for name in chains}
        has_kernels = 2 * sum(each[0, 0].numel() > 1 for each in weights.values()) > len(chains)
        work = sum(self._usage.rows(name) * each.numel() for name, each in weights.items())
        is_patient = has_kernels or work < LITTLE_WORK
        return refined(chains, list(filter(None, groups)), refit, self._change, is_patient)

    def _change(self, chains: Chains) -> float | None:
        """That of the held-out output, with these layers beside those that are settled."""
        batches, means = self._data.held_out(), self._survey.means
        return output_change(self._runner, batches, self._chains | chains, means)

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
            chains, allowed = self._fitted(plans, {}), {}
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
        change = judged = self._change({})
        if next(self._data.held_out(), None) is None:
            batches, means = self._data.fitted(), self._survey.means
            judged = output_change(self._runner, batches, self._chains, means)
        if judged is not None and not judged <= FAR:
            warn(
                f"the compressed model's output is far from the original's: it differs by "
                f"{judged:.0%} of how much that output varies. Keep more, give more data, let more "
                "layers= share the loss, or train the result. Check its accuracy before you use it"
            )
        return change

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

    def _fitted(self, plans: Mapping[str, Plan], replaced: Chains) -> Chains:
        """Fit layers to the original's outputs, on their inputs behind the `replaced` layers."""
        fits = {name: Regression(*plan) for name, plan in plans.items()}
        add_samples(fits, self._runner, self._data, self._survey.layers, replaced)
        return {name: self._chain(name, fit) for name, fit in fits.items()}

    def _chain(self, name: str, fit: Regression) -> Any:
        return filled(self._layers[name], *fit.solve(), self._memo)

    def _weighted(self, name: str, damping: float = INPUT_DAMPING) -> Weighted:
        # A bias inside an earlier chain would be missing from the `bias` that the chain reports.
        layer = self._layers[name]
        may_have_bias = id(layer) not in self._inner
        if name in self._survey.layers:
            return self._survey.layers[name].weighted(may_have_bias, damping)
        weighted = from_weights(self._model, layer, may_have_bias)
        return replace(weighted, importance=None) if self._survey.layers else weighted

    def _frontier(self, name: str, weighted: Weighted) -> Frontier:
        losses = weighted.losses().cpu().numpy()
        return Frontier.of(weighted.layer.weight.shape, losses, self._sizes.new_bias(name))

    def _leave(self, name: str, reason: str) -> None:
        size = count_parameters(self._layers[name])
        self._reports[name] = LayerReport(name, size, size, left_alone=reason)

    def _replace(self, name: str, chain: Any, error: float) -> None:
        layer = self._layers[name]
        self._memo[id(layer)] = self._chains[name] = chain
        rank = tuple(chain[1].weight.shape[int(len(chain) == 2) : 2])
        sizes = count_parameters(layer), count_parameters(chain)
        self._reports[name] = LayerReport(name, *sizes, rank, error)
