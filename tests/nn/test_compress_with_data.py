"""Compressing a network to a budget, and for its outputs on data."""

import copy
import itertools
import pickle
import weakref
from collections import OrderedDict, UserDict
from math import floor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import resnet
from tuckeralt.nn import _moments, _sensitivity, compress, restore
from tuckeralt.nn._budget import Frontier, allocate

from .. import textbook as tb


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def network(inplace=False):
    return nn.Sequential(
        nn.Conv2d(3, 16, 3, padding=1, bias=False),
        nn.BatchNorm2d(16),
        nn.ReLU(inplace),
        nn.Conv2d(16, 24, 3, stride=2),
        nn.ReLU(inplace),
        nn.Conv2d(24, 24, 1, bias=False),
        nn.Flatten(),
        nn.Linear(24 * 9, 10),
    ).eval()


def images(count=64):
    return nn.functional.avg_pool2d(torch.randn(count, 3, 10, 10), 3, 1) * 3 + 1


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


@torch.no_grad()
def change(small, model, x):
    return float((small(x) - model(x)).norm() / model(x).norm())


def rows(small):
    return {layer.name: layer for layer in small.tucker_report.layers}


def test_data_keeps_the_output_far_better_than_the_weights_do():
    model, x, fresh = network(), images(256), images()
    plain = change(compress(model, rank=6), model, fresh)
    assert change(compress(model, rank=6, data=x.split(64)), model, fresh) < plain / 2
    budget = size(compress(model, rank=6)) / size(model)
    small = compress(model, keep=budget, data=x.split(64))
    assert change(small, model, fresh) < plain / 2
    assert small.tucker_report.output_change == pytest.approx(change(small, model, fresh), rel=0.3)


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


def test_a_linear_layer_reaches_the_optimum_of_reduced_rank_regression():
    layer = nn.Linear(12, 10, dtype=torch.float64)
    x = torch.randn(4000, 12).double() @ torch.randn(12, 12).double() + 5
    small = compress(layer, 3, layers=[""], data=x.split(1000))
    y = layer(x).detach()
    least = torch.linalg.svdvals(y - y.mean(0))[3:].norm() / y.norm()
    assert least <= change(small, layer, x) < 1.01 * least


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Conv1d(12, 16, 5, stride=2, padding=3, padding_mode="circular"),
        lambda: nn.Conv2d(12, 16, (3, 2), padding="same", dilation=2, padding_mode="reflect"),
        lambda: nn.Conv2d(12, 16, 3, stride=(2, 1), padding=(2, 0), dtype=torch.complex64),
        lambda: nn.Conv2d(12, 16, 1, stride=2, padding=1, dtype=torch.complex128),
        lambda: nn.Conv3d(12, 16, 2, padding=1, bias=False, dtype=torch.float64),
    ],
)
@pytest.mark.parametrize("widest", [8192, 4])
def test_a_low_rank_convolution_is_reproduced(make, widest, monkeypatch):
    monkeypatch.setattr(_moments, "MOMENT_BLOCK_ENTRIES", 2000)
    monkeypatch.setattr(_sensitivity, "WIDEST", widest)
    layer = make()
    shape, dtype = tuple(layer.weight.shape), layer.weight.dtype
    numpy_dtype = layer.weight.detach().numpy().dtype
    layer.weight.data = torch.tensor(tb.low_rank(shape, (3, 3, *shape[2:]), numpy_dtype))
    x = torch.randn(8, 12, *[6] * (len(shape) - 2), dtype=dtype) + 1
    small = compress(layer, error=1e-3, data=[x])
    assert small.tucker_report.layers[0].rank == (3, 3)
    assert change(small, layer, torch.randn_like(x)) < 1e-4
    assert all(p.dtype == dtype and p.requires_grad for p in small.parameters())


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


def test_a_later_layer_makes_up_for_an_earlier_one():
    model = nn.Sequential(nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 64))
    x, ranks = torch.randn(2000, 16), {"0": 4, "2": 10}
    apart = copy.deepcopy(model)
    for name, rank in ranks.items():
        apart[int(name)] = compress(model, layers={name: rank}, data=[x])[int(name)]
    together = compress(model, layers=ranks, data=[x])
    assert change(together, model, x) < 0.98 * change(apart, model, x)


def test_nothing_of_the_callers_is_touched(capsys):
    model = nn.Sequential(nn.ReLU(inplace=True), nn.Dropout(), *network(inplace=True)).train()
    model[5].eval()
    x = images()
    state, kept, seed = copy.deepcopy(model.state_dict()), x.clone(), torch.get_rng_state()
    small = compress(model, keep=0.7, data=DataLoader(TensorDataset(x, x), 16, shuffle=True))
    assert torch.equal(torch.get_rng_state(), seed)
    assert torch.equal(x, kept)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    torch.testing.assert_close(small[3].state_dict(), model[3].state_dict(), rtol=0, atol=0)
    for each in model, small:
        assert [part.training for part in each] == [index != 5 for index in range(10)]
        assert all(p.grad is None and p.requires_grad for p in each.parameters())
    assert capsys.readouterr().err == ""
    compress(model, keep=0.7, data=[x], progress=True)
    assert "fitting" in capsys.readouterr().err


class Wrapped(nn.Module):
    def __init__(self, inner, wrap):
        super().__init__()
        self.inner, self.wrap = inner, wrap

    def forward(self, pixels, scale=1):
        return self.wrap(self.inner(scale * pixels))


def test_every_form_of_batch_and_output_gives_the_same_network():
    model, x = network(), images()
    expected = compress(model, keep=0.7, data=x.split(16))
    in_place = network(inplace=True)
    in_place.load_state_dict(model.state_dict())
    cases = [
        (in_place, lambda y: y, [batch.numpy() for batch in x.split(16)]),
        (model, lambda y: (y, None, y.argmax(1)), DataLoader(TensorDataset(x, x), 16)),
        (
            model,
            lambda y: OrderedDict(loss=y.sum(), logits=y),
            [UserDict(pixels=batch, scale=1) for batch in x.split(16)],
        ),
    ]
    for inner, wrap, data in cases:
        with torch.inference_mode():
            small = compress(Wrapped(inner, wrap), keep=0.7, data=data)
        assert change(small.inner, expected, x) < 1e-4


def test_the_held_out_samples_are_never_fitted_however_the_loader_shuffles():
    # Each sample has a channel of its own, so a fit that had seen one would get it right.
    layer, x = nn.Linear(48, 400, bias=False), 10 * torch.eye(48)
    nn.init.orthogonal_(layer.weight)
    shuffled = DataLoader(x, 7, shuffle=True, generator=torch.Generator().manual_seed(1))
    small = compress(layer, 41, layers=[""], data=shuffled)
    errors = ((small(x) - layer(x)).norm(dim=1) / 10).detach().sort().values
    assert errors[-3] > 0.9 > errors[-4]
    assert small.tucker_report.output_change == pytest.approx(float(errors[-3:].mean()), rel=0.02)


def test_whole_batches_are_held_out_if_axis_0_is_not_the_samples():
    model = nn.Conv2d(8, 16, 3)
    small = compress(model, keep=0.5, data=list(torch.randn(4, 8, 9, 9)))
    expected = change(small, model, torch.randn(8, 9, 9))
    assert small.tucker_report.output_change == pytest.approx(expected, rel=0.2)


class Irregular(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.twice, self.never, self.routed = (
            nn.Conv1d(16, 16, 3, padding=1) for _ in range(4)
        )
        self.groups, self.up = nn.Conv1d(16, 16, 3, groups=4), nn.ConvTranspose1d(16, 2, 2, 2)

    def forward(self, x):
        x = self.twice(self.twice(input=self.first(x).relu_()).relu_())
        chosen = x[:, 0, 0] > x[:, 0, 1]
        x = x.index_put([chosen], self.routed(x[chosen]))
        return self.up(self.groups(x))


def test_layers_that_are_called_twice_never_or_on_some_samples():
    model, x = Irregular(), torch.randn(128, 16, 10)
    small = compress(model, keep=0.6, data=x.split(32))
    report = rows(small)
    assert size(small) <= 0.6 * size(model)
    assert report["twice"].multiply_adds_before == 2 * 16 * 16 * 3 * 10
    assert report["never"].multiply_adds_before == 0
    assert 0.4 < size(small.never) / size(model.never) < 0.6
    assert report["up"].multiply_adds_after == 16 * 2 * 2 * 8
    assert report["groups"].multiply_adds_after == 16 * 4 * 3 * 8
    assert change(small, model, x) < change(compress(model, rank=0.55), model, x)
    assert rows(compress(model, error=0.7, data=[x]))["never"].error <= 0.7


def test_a_network_that_sorts_its_samples_is_not_fitted_to_the_wrong_ones():
    class Sorting(nn.Module):
        def __init__(self):
            super().__init__()
            self.score, self.head = nn.Linear(16, 16), nn.Linear(16, 40)
            self.head.weight.data = torch.randn(40, 3) @ torch.randn(3, 16)

        def forward(self, x):
            return self.head(x[(1000 * self.score(x)[:, 0]).sin().argsort()])

    model, x = Sorting(), torch.randn(512, 16)
    small = compress(model, layers={"score": 2, "head": 3}, data=x.split(128))
    assert change(small.head, model.head, x) < 1e-4


@pytest.mark.parametrize("target", [{"keep": 0.7}, {"rank": 3}, {"error": 0.3}], ids=str)
def test_layers_whose_weight_or_input_is_zero(target):
    model, x = network(), images(8)
    nn.init.zeros_(model[0].weight)
    small = compress(model, data=[x], **target)
    assert change(small, model, x) < 1e-5


def test_the_multiply_adds_are_those_that_pytorch_counts():
    model = network()
    small = compress(model, 5, layers=["0", "3", "5", "7"], data=images(10).split(4))
    for each, field in (model, "multiply_adds_before"), (small, "multiply_adds_after"):
        with FlopCounterMode(display=False) as counter:
            each(images(1))
        assert 2 * sum(getattr(row, field) for row in rows(small).values()) == (
            counter.get_total_flops()
        )
    for words in "multiply-adds", "27,648 ->", "held-out":
        assert words in str(small.tucker_report)
    assert "multiply-adds" not in str(compress(model, 5).tucker_report)


def test_no_batch_and_no_activation_is_kept():
    alive, most = weakref.WeakSet(), 0

    class Watched(nn.Module):
        def forward(self, x):
            nonlocal most
            alive.add(x.untyped_storage())
            most = max(most, len(alive))
            return x

    model = nn.Sequential(Watched(), nn.Conv1d(8, 8, 3), Watched(), nn.Conv1d(8, 8, 3), Watched())
    compress(model, keep=0.5, data=DataLoader(torch.randn(60, 8, 6), 2))
    assert 0 < most < 10


@pytest.mark.parametrize("first", [{"rank": 10}, {"keep": 0.8, "data": [torch.ones(1, 3, 8, 8)]}])
@pytest.mark.parametrize("with_data", [False, True])
def test_a_network_that_was_compressed_twice_is_restored(first, with_data):
    x = images(16)
    once = compress(network(), layers=["0", "3", "5", "7"], **first)
    layers = [n for n, m in once.named_modules() if isinstance(m, nn.Conv2d | nn.Linear)]
    twice = compress(once, 2, layers=layers, data=[x] if with_data else None)
    thrice = compress(twice, 1)
    assert size(thrice) < size(twice) < size(once)
    for small, start in (once, network()), (twice, network()), (twice, once), (thrice, network()):
        assert torch.equal(restore(start, small.state_dict())(x), small(x))
    assert torch.equal(pickle.loads(pickle.dumps(twice))(x), twice(x))
    direct = nn.functional.conv2d(x, twice[0].weight, twice[0].bias, padding=1)
    torch.testing.assert_close(direct, twice[0](x), atol=1e-4, rtol=1e-4)


def test_a_batch_norm_folds_into_the_last_of_the_three_layers():
    model, x = network(), images()
    model.train()(x)
    small = compress(model.eval(), 3, data=[x])
    expected = small(x)
    small[0][-1], small[1] = fuse_conv_bn_eval(small[0][-1], small[1]), nn.Identity()
    torch.testing.assert_close(small(x), expected)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"keep": 0}, ValueError, "share of the model's parameters"),
        ({"keep": 50}, ValueError, "share of the model's parameters"),
        ({"keep": "half"}, TypeError, "keep must be a number"),
        ({"keep": 0.5, "rank": 2}, ValueError, "both keep and rank"),
        ({"keep": None}, ValueError, "neither"),
        ({"keep": 0.2}, ValueError, "even at the lowest ranks.*a Linear"),
        ({"data": iter([])}, TypeError, "one-shot"),
        ({"data": torch.ones(2, 3, 8, 8)}, TypeError, "one array"),
        ({"data": {"input": torch.ones(2, 3, 8, 8)}}, TypeError, "one dict"),
        ({"data": []}, ValueError, "no sample"),
        ({"data": ["cat.jpg"]}, TypeError, "a batch must be a tensor"),
        ({"data": [torch.full((2, 3, 8, 8), torch.nan)]}, ValueError, "NaN"),
        ({"model": Wrapped(network(), torch.argmax)}, TypeError, "floating-point"),
    ],
)
def test_bad_arguments(arguments, kind, words):
    with pytest.raises(kind, match=words):
        compress(**{"model": network(), "keep": 0.7, "data": [images(2)]} | arguments)


def test_the_trained_resnet(data):
    model, x, _ = resnet.load(data)
    original = resnet.predict(model, x[24:])
    with pytest.warns(UserWarning, match="data="):
        guessed = compress(model, keep=0.5)
    plain, guessed, fitted = (
        np.mean(resnet.predict(small, x[24:]) == original)
        for small in (compress(model, 0.5), guessed, compress(model, keep=0.5, data=[x[:24]]))
    )
    assert plain + 0.15 < guessed < fitted
    assert fitted > 0.8


def test_naming_a_compressed_layer_says_what_replaced_it():
    small = compress(nn.Sequential(nn.Linear(40, 30)), layers={"0": 8})
    with pytest.raises(ValueError, match=r"already compressed.*'0\.\w+', '0\.\w+'"):
        compress(small, layers={"0": 4})
