"""Networks with unusual forward passes, and the caller's own state."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tuckeralt.nn import compress

from .networks import change, images, network, rows, size

pytestmark = pytest.mark.usefixtures("seeded")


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
