"""The data that a network is fitted to, the report on it, and bad arguments."""

import re
import warnings
import weakref
from collections import OrderedDict, UserDict

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.flop_counter import FlopCounterMode

from tuckeralt.nn import compress

from .networks import Wrapped, change, images, network, rows

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:.*(few samples|far from)"),
]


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
    assert small.tucker_report.output_change == pytest.approx(float(errors[-3:].mean()), rel=0.03)


def test_whole_batches_are_held_out_if_axis_0_is_not_the_samples():
    model = nn.Conv2d(8, 16, 3)
    small = compress(model, keep=0.5, data=list(torch.randn(4, 8, 9, 9)))
    expected = change(small, model, torch.randn(8, 9, 9))
    assert small.tucker_report.output_change == pytest.approx(expected, rel=0.2)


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


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"keep": 0}, ValueError, "share of the model's parameters"),
        ({"keep": 50}, ValueError, "share of the model's parameters"),
        ({"keep": "half"}, TypeError, "keep must be a number"),
        ({"keep": 0.5, "rank": 2}, ValueError, "both keep and rank"),
        ({"keep": None}, ValueError, "neither"),
        ({"keep": 0.2, "layers": [nn.Conv2d]}, ValueError, "lowest ranks.*'7', which you can name"),
        ({"data": iter([])}, TypeError, "one-shot"),
        ({"data": torch.ones(2, 3, 8, 8)}, TypeError, "one array"),
        ({"data": {"input": torch.ones(2, 3, 8, 8)}}, TypeError, "one dict"),
        ({"data": TensorDataset(torch.ones(2, 3))}, TypeError, r"TensorDataset.*DataLoader\(data"),
        ({"data": 5}, TypeError, "iterable of batches; got int"),
        ({"data": []}, ValueError, "no sample"),
        ({"data": ["cat.jpg"]}, TypeError, "a batch must be a tensor"),
        ({"data": [torch.full((2, 3, 8, 8), torch.nan)]}, ValueError, "NaN"),
        ({"model": Wrapped(network(), torch.argmax)}, TypeError, "floating-point"),
    ],
)
def test_bad_arguments(arguments, kind, words):
    with pytest.raises(kind, match=words):
        compress(**{"model": network(), "keep": 0.7, "data": [images(2)]} | arguments)


@pytest.mark.parametrize("wrap", [lambda y: y[:, :0], lambda y: y.detach() - torch.inf])
def test_an_output_with_nothing_to_compare_has_no_change(wrap):
    small = compress(Wrapped(network(), wrap), 4, data=[images(32)])
    assert small.tucker_report.output_change is None
    assert "held-out" not in str(small.tucker_report)


@pytest.mark.parametrize("target", [{"keep": 0.6}, {"rank": 4}, {"error": 0.5}], ids=str)
def test_too_few_samples_give_a_warning(target):
    with pytest.warns(UserWarning, match="too few samples to fit '3'.* to 27,.* 144 inputs"):
        compress(network(), data=[images(4)], **target)
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*far from the original")
        compress(network(), data=[images(32)], **target)


def test_the_progress_bar_has_one_colon_after_each_step(capsys):
    compress(network(), keep=0.7, data=[images(32)], progress=True)
    shown = capsys.readouterr().err
    assert re.search(r"measuring the layers: \d", shown)
    assert ": :" not in shown
