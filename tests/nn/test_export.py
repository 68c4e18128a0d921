"""A projection under torch.fx and ONNX, and the flags that `compress` suspends."""

import io
import pickle

import pytest
import torch
from torch import nn

import tuckeralt as ta
from tuckeralt.nn import Projection, compress


class Inverse(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, core):
        return self.layer.inverse(core)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("center", [False, True])
def test_a_projection_is_traced_by_fx_and_follows_its_buffers(seeded, dtype, center):
    x = torch.randn(20, 3, 8, 7, dtype=dtype)
    layer = Projection.fit([x], (2, 4), modes=(1, 2), center=center)
    for model in layer, nn.Sequential(layer, Inverse(layer)):
        traced = torch.fx.symbolic_trace(model)
        assert torch.equal(traced(x[:5]), model(x[:5]))
        assert torch.equal(pickle.loads(pickle.dumps(traced))(x[:5]), model(x[:5]))


def test_a_traced_model_keeps_the_axes_of_its_projection(seeded):
    x = torch.randn(20, 6, 6, 6)
    model = nn.Sequential(Projection.fit([x], (2, 4), modes=(1, 2)))
    traced = torch.fx.symbolic_trace(model)
    assert torch.equal(Projection.from_state_dict(dict(traced.state_dict()))(x), model(x))
    traced.load_state_dict(model.state_dict())


@pytest.mark.filterwarnings("ignore")
def test_a_projection_and_its_inverse_are_exported_to_onnx(seeded):
    from onnx import load_from_string
    from onnx.reference import ReferenceEvaluator

    x = torch.randn(20, 3, 8, 7)
    layer = Projection.fit([x], (2, 4), modes=(1, 2))
    model, file = nn.Sequential(layer, Inverse(layer)), io.BytesIO()
    torch.onnx.export(model, (x[:2],), file, input_names=["x"], dynamo=False)
    (out,) = ReferenceEvaluator(load_from_string(file.getvalue())).run(None, {"x": x[5:7].numpy()})
    torch.testing.assert_close(torch.tensor(out), model(x[5:7]))


@pytest.mark.parametrize("before", [True, False])
def test_compress_runs_the_network_without_tf32_and_puts_the_flags_back(
    seeded, monkeypatch, before
):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", before)

    def flags():
        cudnn = torch.backends.cudnn
        return cudnn.allow_tf32, cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision

    seen, expected, model = set(), flags(), nn.Sequential(nn.Conv2d(8, 8, 3), nn.ReLU())
    model[1].register_forward_hook(lambda *_: seen.add(flags()))
    compress(model, 6, data=[torch.randn(16, 8, 9, 9)], layers=["0"])
    assert seen == {(False, "ieee", "ieee")}
    assert flags() == expected


def test_a_decomposition_of_bfloat16_comes_in_float32(seeded):
    x = torch.randn(4, 6, 5, dtype=torch.bfloat16, requires_grad=True)
    model = ta.nn.tucker_batch(x, 2).to_tensor()
    assert model.dtype == torch.float32
    nn.Linear(5, 2).bfloat16()(model.to(x.dtype)).sum().backward()
    assert x.grad.dtype == torch.bfloat16
