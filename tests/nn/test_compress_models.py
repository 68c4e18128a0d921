"""Networks with unusual forward passes, and the caller's own state."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tuckeralt.nn import compress, restore

from .networks import change, images, network, rows, size

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:.*(few samples|far from)"),
]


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


class Around(nn.Module):
    """Three layers, with `step(middle_layer, x)` between the first and the last."""

    def __init__(self, step):
        super().__init__()
        self.step = step
        with torch.random.fork_rng([]):
            torch.manual_seed(1)
            self.a, self.b, self.c = (nn.Conv1d(12, 12, 3, padding=1) for _ in range(3))

    def forward(self, x):
        return self.c(self.step(self.b, self.a(x)))


def signals():
    return torch.randn(32, 12, 10).split(16)


def assert_same_and_trainable(small, expected):
    torch.testing.assert_close(small.state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert not any(tensor.is_inference() for tensor in [*small.parameters(), *small.buffers()])
    small.train()(images(4)).sum().backward()
    assert all(parameter.grad is not None for parameter in small.parameters())


@pytest.mark.filterwarnings("error", "ignore:.*far from the original")
@pytest.mark.parametrize(
    ("in_place", "ordinary"),
    [
        (lambda b, x: b(x).tanh().relu_(), lambda b, x: b(x).tanh().relu()),
        (lambda b, x: x.add_(b(x)), lambda b, x: x + b(x)),
        (lambda b, x: b(x).sigmoid().mul_(x), lambda b, x: b(x).sigmoid() * x),
    ],
)
def test_overwriting_what_the_backward_pass_needs_changes_nothing(in_place, ordinary):
    data = signals()
    small, expected = (compress(Around(f), keep=0.5, data=data) for f in (in_place, ordinary))
    assert change(small, expected, data[0]) < 1e-4
    assert rows(small)["a"].multiply_adds_before == 12 * 12 * 3 * 10


def overwrites_a_chunk(b, x):
    gate, value = b(x).chunk(2, 1)
    return torch.cat([gate.sigmoid_(), value], 1)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (overwrites_a_chunk, "cannot be backpropagated.*is a view"),
        (lambda b, x: torch.tanh(b(x), out=torch.empty_like(x)), "cannot be backpropagated.*out="),
        (lambda b, x: torch.from_numpy(b(x).numpy()), "cannot be backpropagated.*numpy"),
        (torch.no_grad()(lambda b, x: b(x)), "no gradient reaches 'a', 'b'.*no_grad"),
        (torch.inference_mode()(lambda b, x: b(x)), "no gradient reaches 'a', 'b'.*no_grad"),
        (lambda b, x: b(x.detach()), "no gradient reaches 'a',"),
    ],
)
def test_a_network_without_gradients_is_compressed_with_a_warning(step, words):
    model, data = Around(step), signals()
    with pytest.warns(UserWarning, match=words) as caught:
        small = compress(model, keep=0.5, data=data)
    assert {each.filename for each in caught} == {__file__}
    assert size(small) <= 0.5 * size(model)
    assert change(small, model, data[0]) < change(compress(model, 0.5), model, data[0])
    assert rows(small)["c"].multiply_adds_before == 12 * 12 * 3 * 10


def test_the_models_own_error_on_a_later_batch_is_raised():
    with pytest.raises(RuntimeError, match="to have 3 channels"):
        compress(network(), keep=0.7, data=[images(8), torch.randn(8, 2, 10, 10)])


@pytest.mark.filterwarnings("ignore:keep without data")
@pytest.mark.parametrize("target", [{"keep": 0.7}, {"rank": 4}, {"error": 0.4}], ids=str)
@pytest.mark.parametrize("with_data", [False, True])
def test_inference_mode_and_autocast_change_nothing(target, with_data):
    model, arguments = network(), target | {"data": [images(32)] if with_data else None}
    expected = compress(model, **arguments)
    with torch.inference_mode():
        built, copies = copy.deepcopy(model), copy.deepcopy(arguments)
        inside = compress(model, **arguments)
        restored = restore(built, expected.state_dict())
        assert torch.is_inference_mode_enabled()
    with torch.autocast("cpu"):
        cast = compress(model, **arguments)
        assert torch.is_autocast_enabled("cpu")
    for small in compress(built, **copies), inside, restored, cast:
        assert_same_and_trainable(small, expected)


@pytest.mark.parametrize("target", [{"keep": 0.5}, {"error": 0.6}], ids=str)
def test_a_network_that_needs_autocast_or_turns_it_on(target):
    data, plain = signals(), Around(lambda b, x: b(x))
    expected = compress(plain, data=data, **target).tucker_report.output_change
    own = Around(torch.autocast("cpu")(lambda b, x: b(x.bfloat16()).float()))
    results = [compress(own, data=data, **target)]
    with torch.autocast("cpu"):
        results.append(compress(Around(lambda b, x: b(x.bfloat16())), data=data, **target))
    for small in results:
        assert small.tucker_report.output_change == pytest.approx(expected, rel=0.1)
        assert {parameter.dtype for parameter in small.parameters()} == {torch.float32}
