"""Choosing the ranks of a network, for a budget or an error bound."""

import itertools
import re
from math import floor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tuckeralt.nn import compress
from tuckeralt.nn._compression.budget import Frontier, allocate

from .networks import change, images, network, rows, size

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:.*(few samples|far from)"),
]


@settings(max_examples=10)
@given(st.floats(0.1, 0.95), st.booleans(), st.sampled_from([None, 2]))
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


@pytest.mark.parametrize(
    ("error", "dtype"), [(0.05, torch.float32), (0.01, torch.float32), (1e-5, torch.float64)]
)
@pytest.mark.parametrize(
    ("make", "positions"),
    [
        (lambda: nn.Linear(32, 32), ()),
        (lambda: nn.Conv1d(32, 32, 1), (5,)),
        (lambda: nn.Conv1d(32, 32, 3), (5,)),
    ],
)
def test_error_finds_the_rank_of_the_inputs(make, positions, error, dtype):
    layer, mixing = make().to(dtype), torch.randn(3, 32, dtype=dtype)
    x, fresh = (torch.randn(2, 256, *positions, 3, dtype=dtype) @ mixing).movedim(-1, 2)
    small = compress(layer, error=error, layers=[""], data=[x])
    assert rows(small)[""].rank[-1] == 3
    assert rows(small)[""].rank[0] <= 3 * layer.weight[0, 0].numel()
    assert change(small, layer, fresh) <= error


def test_error_finds_the_rank_of_inputs_that_are_alike_at_every_position():
    layer, x = nn.Conv1d(4, 64, 9), torch.randn(128, 4, 1).expand(-1, -1, 12)
    assert rows(compress(layer, error=0.01, data=[x]))[""].rank == (4, 4)


def encoder():
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 2, 64, batch_first=True), 2)


@pytest.mark.parametrize("layers", [None, ["layers.0.linear1", "layers.1.linear2"]])
def test_an_unreachable_keep_names_the_layers_that_cannot_be_compressed(layers):
    words = "544 are in 'layers.0.self_attn.out_proj'.*MultiheadAttention, reads its weight"
    with pytest.raises(ValueError, match=words) as caught:
        compress(encoder(), keep=0.3, layers=layers)
    assert ("layers=" in str(caught.value)) == bool(layers)


def test_an_unreachable_keep_names_the_fixed_ranks_and_a_share_that_works():
    layers, data = {"0": None, "3": 14, "5": None, "7": None}, [images()]
    with pytest.raises(ValueError, match="2,348 are in '3', at the ranks that layers=") as caught:
        compress(network(), keep=0.2, layers=layers, data=data)
    least = float(re.search(r"keep to at least ([\d.]+)", str(caught.value))[1])
    assert size(compress(network(), keep=least, layers=layers, data=data)) <= least * size(
        network()
    )
    with pytest.raises(ValueError, match="keep to at least"):
        compress(network(), keep=least - 0.001, layers=layers, data=data)
