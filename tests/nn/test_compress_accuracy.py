"""How closely the layers that are fitted to data give the outputs of the originals."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks import resnet
from tuckeralt.nn import compress
from tuckeralt.nn._compression import moments as _moments
from tuckeralt.nn._compression import sensitivity as _sensitivity
from tuckeralt.nn._compression.regression import Regression

from .. import textbook as tb
from .networks import Wrapped, change, change_about_mean, images, network, size

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:.*(few samples|far from)"),
]


def test_data_keeps_the_output_far_better_than_the_weights_do():
    model, x, fresh = network(), images(256), images()
    plain = change(compress(model, rank=6), model, fresh)
    assert change(compress(model, rank=6, data=x.split(64)), model, fresh) < plain / 2
    budget = size(compress(model, rank=6)) / size(model)
    small = compress(model, keep=budget, data=x.split(64))
    assert change(small, model, fresh) < plain / 2
    expected = change_about_mean(small, model, fresh)
    assert small.tucker_report.output_change == pytest.approx(expected, rel=0.3)


def test_an_offset_in_the_output_does_not_hide_its_change():
    model, data, offset = network(), images(64).split(16), -60 * torch.arange(10)
    changes = []
    for wrap in lambda y: y, lambda y: y + offset:
        with pytest.warns(UserWarning, match="far from the original"):
            changes.append(compress(Wrapped(model, wrap), 2, data=data).tucker_report.output_change)
    assert changes[0] == pytest.approx(changes[1], rel=0.02)
    with warnings.catch_warnings(action="error"):
        compress(model, keep=0.95, data=images(256).split(64))


def test_a_refit_that_the_held_out_samples_reject_is_dropped_early(monkeypatch):
    """Each refit is made worse on purpose, as overfitting makes it."""
    model = nn.Sequential(*(nn.Linear(16, 16) for _ in range(14)))
    for layer in model:
        nn.init.orthogonal_(layer.weight)
    x, passes, add = torch.randn(128, 16) * 0.5 ** torch.arange(16), [], Regression.add

    def misled(self, x, target):
        passes.append(self)
        add(self, x, -target)

    monkeypatch.setattr(Regression, "add", misled)
    assert change(compress(model, 5, layers=[nn.Linear], data=[x]), model, x) < 0.1
    assert len(passes) == 6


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


def test_a_later_layer_makes_up_for_an_earlier_one():
    model = nn.Sequential(nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 64))
    x, ranks = torch.randn(2000, 16), {"0": 4, "2": 10}
    apart = copy.deepcopy(model)
    for name, rank in ranks.items():
        apart[int(name)] = compress(model, layers={name: rank}, data=[x])[int(name)]
    together = compress(model, layers=ranks, data=[x])
    assert change(together, model, x) < 0.98 * change(apart, model, x)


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
