"""Networks with several outputs, and decompositions inside a graph that is being exported."""

import pytest
import torch
from torch import nn

import tuckeralt as ta
from tuckeralt.nn import compress, tucker, tucker_batch

pytestmark = pytest.mark.usefixtures("seeded")


class Pooled(nn.Module):
    """Its second output has a millionth of the first one's sum of squares."""

    def __init__(self):
        super().__init__()
        self.body, self.pooler = nn.Linear(32, 128), nn.Linear(32, 32)
        for layer in self.body, self.pooler:
            layer.weight.data = layer.weight.data * 0.7 ** torch.arange(32)

    def forward(self, x):
        return self.body(x), 0.01 * self.pooler(x[:, 0])


def changes(model, small, x):
    pairs = zip(model(x), small(x), strict=True)
    return [((old - new).norm() / (old - old.mean(0)).norm()).item() for old, new in pairs]


def test_a_small_output_counts_in_the_fit_and_in_the_warning():
    model, x = Pooled(), torch.randn(512, 20, 32)
    small = compress(model, keep=0.4, data=x.split(64))
    assert max(changes(model, small, x)) < 0.08
    with pytest.warns(UserWarning, match="far from"):
        small = compress(model, layers={"pooler": 1}, data=x.split(64))
    assert small.tucker_report.output_change == pytest.approx(changes(model, small, x)[1], 0.2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("call", [tucker, tucker_batch, ta.tucker, ta.hosvd, ta.tucker_batch])
def test_an_export_does_not_freeze_the_examples_decomposition(call):
    class Denoiser(nn.Module):
        def forward(self, x):
            return call(x, 2).to_tensor()

    x = (torch.randn(4, 5, 6),)
    with pytest.raises(RuntimeError, match=r"can be exported is a tuckeralt\.nn\.Projection"):
        torch.jit.trace(Denoiser(), x)
    for strict in False, True:
        with pytest.raises(RuntimeError, match=r"can be exported is a tuckeralt\.nn\.Projection"):
            torch.export.export(Denoiser(), x, strict=strict)
