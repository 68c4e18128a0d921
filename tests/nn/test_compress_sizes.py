"""Choosing the ranks of a network, for a budget or an error bound."""

import itertools
from math import floor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tuckeralt.nn import compress
from tuckeralt.nn._budget import Frontier, allocate

from .networks import images, network, rows, size

pytestmark = pytest.mark.usefixtures("seeded")


@settings(max_examples=10)
@given(st.floats(0.1, 1), st.booleans(), st.sampled_from([None, 2]))
def test_keep_is_never_exceeded_and_nearly_reached(keep, with_data, own):
    model, layers = network(), {"0": None, "3": None, "5": own, "7": None}
    if with_data:
        small = compress(model, keep=keep, layers=layers, data=[images(8)])
    else:
        with pytest.warns(UserWarning, match="data="):
            small = compress(model, keep=keep, layers=layers)
    assert keep - 0.05 < size(small) / size(model) <= keep
    assert small.tucker_report.parameters_after == size(small)
    assert own is None or rows(small)["5"].rank == (2, 2)


@given(st.integers(0, 2**16), st.floats(0, 1))
def test_the_budget_is_shared_nearly_as_well_as_by_trying_everything(seed, share):
    rng, frontiers = np.random.default_rng(seed), {}
    for name in "abc":
        losses = np.append(np.sort(rng.random(19) ** 3)[::-1].cumsum()[::-1].cumsum()[::-1], 0)
        frontiers[name] = Frontier.of((20, int(rng.integers(20, 60))), losses / losses[0], 0)
    importances = dict(zip("abc", 10 ** rng.uniform(-1, 1, 3), strict=True))

    def totals(indices):
        pairs = list(zip(frontiers.items(), indices, strict=True))
        loss = sum(importances[name] * f.losses[i] for (name, f), i in pairs)
        return sum(f.sizes[i] for (_, f), i in pairs), loss

    every = [
        totals(i) for i in itertools.product(*(range(len(f.sizes)) for f in frontiers.values()))
    ]
    budget = floor(every[0][0] + share * (every[-1][0] - every[0][0]))
    ranks = allocate(frontiers, importances, budget)
    used, loss = totals([f.ranks.index(ranks[name]) for name, f in frontiers.items()])
    step = max(np.diff(f.sizes).max() for f in frontiers.values())
    hull = max(f.sizes[-1] - f.sizes[0] for f in frontiers.values())
    assert used <= budget < used + step + 1
    assert all(loss <= other + 1e-12 for count, other in every if count <= budget - hull)


def test_the_ranks_go_to_the_layer_that_the_output_depends_on():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Conv1d(16, 16, 3), nn.Conv1d(16, 16, 3)

        def forward(self, x):
            return self.loud(x) + 1e-3 * self.quiet(x)

    report = rows(compress(Branches(), keep=0.6, data=[torch.randn(32, 16, 9)]))
    assert "repay" in report["loud"].left_alone
    assert max(report["quiet"].rank) <= 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("error", [0.15, 0.4])
def test_error_bounds_the_output_of_each_layer(error, dtype):
    model, x = network().to(dtype), images(1).to(dtype)  # one sample, so that all is fitted
    small = compress(model, error=error, data=[x])
    replaced = [layer for layer in small.tucker_report.layers if not layer.left_alone]
    assert replaced
    assert small.tucker_report.output_change is None
    for layer in replaced:
        index = int(layer.name)
        old, new = (each[index](model[:index](x)).detach().float() for each in (model, small))
        actual = (new - old).norm() / (old - old.mean((0, 2, 3), keepdim=True)).norm()
        assert layer.error == pytest.approx(float(actual), rel=1e-3)
        assert layer.error <= error
