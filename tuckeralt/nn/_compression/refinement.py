"""Fitting the new layers again, in order, so that each makes up for the errors before it.

That reads the data once for each layer, and on few samples it overfits. So it goes on only while
it brings the output nearer to the original's on the samples that are held out.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..._base.log import logger
from .calibration import Calibration
from .moments import rows_of
from .regression import Regression
from .runner import Runner, widened
from .sensitivity import Statistics

# Inputs of a layer that are less correlated than this with the original's are other samples.
LEAST_CORRELATION = 0.2
FIRST_CHECK = 6  # groups of layers, and then twice as many each time: early ones take least time
# The refitting goes on if the output's change is below this share of the best so far.
GO_ON, GO_ON_PATIENTLY = 0.9, 1.1

Chains = dict[str, Any]


def refined(
    chains: Chains,
    groups: Sequence[Sequence[str]],
    refit: Callable[[Sequence[str], Chains], Chains],
    change_of: Callable[[Chains], float | None],
    is_patient: bool,
) -> Chains:
    """`refit` fits a group of layers to the inputs that they get behind some others.

    Whatever is kept has lowered the change. If `is_patient`, the search goes on without a gain.
    """
    if not groups or not (best := change_of(chains)):
        return chains
    go_on = GO_ON_PATIENTLY if is_patient else GO_ON
    trial, check = dict(chains), FIRST_CHECK
    for done, group in enumerate(groups, 1):
        trial |= refit(group, trial)
        if done in (check, len(groups)):
            change, before, check = change_of(trial), best, 2 * check
            logger.info("refitting up to %s: the output changes by %s, not %s", group, change, best)
            if change is not None and change < best:
                chains, best = dict(trial), change
            if change is None or not change < go_on * before:
                break
    return chains


def add_samples(
    fits: Mapping[str, Regression],
    runner: Runner,
    data: Calibration,
    statistics: Mapping[str, Statistics],
    replaced: Chains,
) -> None:
    """One pass, which gives each fit its inputs behind the `replaced` layers, and its targets."""
    calls = {name: statistics[name].calls for name in fits}
    for batch in data.fitted():
        originals = actual = runner.inputs(batch, {}, calls)
        if replaced:
            actual = runner.inputs(batch, replaced, calls)
        for name, fit in fits.items():
            inputs, sources = actual[name], originals[name]
            if not (inputs is sources or _correspond(statistics[name], inputs, sources)):
                sources = inputs
            dtype = runner.layer(name).weight.dtype  # under autocast, the input's may differ
            for x, source in zip(inputs, sources, strict=True):
                fit.add(x.to(dtype), runner.original(name, source.to(dtype)))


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
