"""Fitting from a loader, and compressing chosen layers."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import tuckeralt as ta
from tuckeralt.nn import Projection, compress, restore

from .. import textbook as tb


def samples(dtype="f8"):
    return torch.tensor(5 + tb.low_rank((90, 3, 10, 8), (9, 2, 4, 3), dtype, 0.03))


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize(("rank", "modes"), [((2, 4, 3), None), ((3, 4), (-1, 2)), (2, 1)])
@pytest.mark.parametrize("center", [True, False])
def test_a_shuffled_loader_reaches_the_optimum_in_memory(dtype, rank, modes, center):
    x = samples(dtype)
    loader = DataLoader(TensorDataset(x, torch.arange(90)), 16, True, generator=torch.Generator())
    layer, shifted = (
        Projection.fit(loader, rank, modes=modes, center=center),
        x - center * x.mean(0),
    )
    best = ta.hooi(shifted, rank, modes=modes or (1, 2, 3)).relative_error
    assert (layer.inverse(layer(x)) - x).norm() / shifted.norm() == pytest.approx(best, 1e-3)
    assert layer(x[0]).dtype == x.dtype


def test_a_bound_on_the_error_and_progress(capsys):
    x = samples()
    layer = Projection.fit(x.split(7), error=0.4, progress=True)
    assert 0.1 < (layer.inverse(layer(x)) - x).norm() / (x - x.mean(0)).norm() <= 0.4
    assert "batches" in capsys.readouterr().err


def test_no_batch_is_kept():
    class Fresh:
        def __init__(self, count):
            self.count = count

        def __iter__(self):
            return (tb.low_rank((50, 20, 20), (9, 3, 3), seed=0) for _ in range(self.count))

    few, many = (tb.peak_bytes(lambda n=n: Projection.fit(Fresh(n), 3)) for n in (3, 30))
    assert many < 1.3 * few


def test_the_state_decides_whether_there_is_a_mean():
    x = samples()
    centred, plain = Projection.fit([x], 2), Projection(ta.tucker(x, 2, modes=(1, 2, 3)))
    states, outputs = [centred.state_dict(), plain.state_dict()], [centred(x), plain(x)]
    states = [{name: value.clone() for name, value in state.items()} for state in states]
    assert "mean" not in states[1]
    for layer, index in (plain, 0), (centred, 1):
        layer.load_state_dict(states[index])
        assert torch.equal(layer(x), outputs[index])


@pytest.mark.parametrize(
    ("loader", "options", "words"),
    [
        (iter([samples()]), {}, "one-shot"),
        ([], {}, "no sample"),
        (samples(), {}, "not batches"),
        ([samples(), samples()[:, :2]], {}, "samples differ"),
        ([samples()], {"modes": (0, 1)}, "counts the samples"),
        ([samples() * np.nan], {}, "NaN"),
    ],
)
def test_a_bad_loader(loader, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Projection.fit(loader, 2, **options)


def network():
    layers = nn.Conv1d(16, 16, 3), nn.Conv1d(16, 16, 3), nn.Flatten(), nn.Linear(64, 40)
    return nn.Sequential(*layers).double()


def test_named_layers_get_their_own_ranks_and_are_restored():
    model, x = network(), torch.tensor(tb.gaussian((2, 16, 8)))
    small = compress(model, 4, layers={"1": None, "3": 5})
    assert [(row.name, row.rank) for row in small.tucker_report.layers] == [
        ("1", (4, 4)),
        ("3", (5,)),
    ]
    assert type(small[0]) is nn.Conv1d
    left, values, right = np.linalg.svd(model[3].weight.detach().numpy(), full_matrices=False)
    assert_allclose(small[3].weight.detach(), left[:, :5] * values[:5] @ right[:5], atol=1e-6)
    assert torch.equal(restore(network(), small.state_dict())(x), small(x))
    assert type(compress(model, 4)[3]) is nn.Linear
    assert compress(model, layers={"3": 0.5})[3][0].out_features == 12


def test_a_wrong_name_lists_near_ones():
    with pytest.raises(ValueError, match=r"no layer 'liner1'.*: 'linear1'"):
        compress(nn.TransformerEncoderLayer(16, 2, 32), 2, layers=["liner1"])
    with pytest.raises(ValueError, match="is a Flatten"):
        compress(network(), 2, layers="2")


def test_a_linear_whose_weight_is_read_is_left_alone():
    class Own(nn.Module):
        def __init__(self):
            super().__init__()
            self.read, self.called = nn.Linear(16, 16), nn.Linear(16, 16)
            self.attention = nn.MultiheadAttention(16, 2)
            nn.init.eye_(self.called.weight)

        def forward(self, x):
            return self.helper(self.called(x))

        def helper(self, x):
            return x @ self.read.weight

    rows = compress(Own(), 2, layers=["read", "attention.out_proj", "called"]).tucker_report.layers
    assert ["reads its weight" in str(row.left_alone) for row in rows] == [True, True, False]
