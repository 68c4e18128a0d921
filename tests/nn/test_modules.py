import copy
import io

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.data import DataLoader

import tuckeralt as ta
from benchmarks import resnet
from tuckeralt.nn import Projection, compress, restore

from .. import textbook as tb


def tensor(shape, dtype="f4"):
    return torch.tensor(tb.gaussian(shape, dtype))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_projection(dtype):
    data = tensor((20, 6, 5), dtype)
    result = ta.tucker(data.numpy(), (2, 3), modes=(2, 1))
    project = Projection(result)
    assert_allclose(project(data), result.core, atol=1e-12)
    assert_allclose(project.inverse(project(data[0])), result.to_tensor(0), atol=1e-12)
    assert torch.autograd.gradcheck(project, data[:2].clone().requires_grad_())
    assert list(project.state_dict()) == ["factor_0", "factor_1", "dims"]
    assert_allclose(copy.deepcopy(project).to(torch.float32)(data), result.core, atol=1e-5)
    assert project.to("meta").factors[0].is_meta
    with pytest.raises(ValueError, match="dim -1 must have size 5"):
        project(data.mT)


class Projected(torch.utils.data.Dataset):
    def __init__(self, data, project):
        self.data, self.project = data, project

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        return self.project(self.data[index])


def test_projection_in_loader_workers():
    data = tensor((8, 6, 5))
    result = ta.tucker(data, 2, modes=(1, 2))
    loader = DataLoader(
        Projected(data, Projection(result)), 4, num_workers=1, multiprocessing_context="spawn"
    )
    assert_allclose(torch.cat(list(loader)), result.core, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Conv1d(12, 16, 5, stride=2, padding=3, padding_mode="circular"),
        lambda: nn.Conv2d(
            12, 16, (3, 2), padding="same", dilation=2, padding_mode="reflect", bias=False
        ),
        lambda: nn.Conv2d(12, 16, 3, stride=(2, 1), padding=2, dtype=torch.complex64),
        lambda: nn.Conv3d(12, 16, 3, padding=1, dtype=torch.float64).eval(),
    ],
)
def test_a_low_rank_convolution_is_reproduced(make):
    layer = make()
    shape, dtype = tuple(layer.weight.shape), layer.weight.detach().numpy().dtype
    layer.weight.data = torch.tensor(tb.low_rank(shape, (4, 3, *shape[2:]), dtype))
    generator, x = torch.get_rng_state(), tensor((2, 12, *[9] * (len(shape) - 2)), dtype)
    small = compress(layer, error=1e-4)
    assert torch.equal(torch.get_rng_state(), generator)
    assert [type(part) for part in small] == [type(layer)] * 3
    assert (small.tucker_report.layers[0].rank, small[1].training) == ((4, 3), layer.training)
    torch.testing.assert_close(small(x), layer(x), atol=1e-4, rtol=1e-4)
    small(x).abs().sum().backward()
    assert all(parameter.grad is not None for parameter in small.parameters())
    assert all(parameter.grad is None for parameter in layer.parameters())


def zoo():
    shared, tied, twin = (nn.Conv2d(16, 16, 3) for _ in range(3))
    twin.weight = tied.weight
    return nn.ModuleDict(
        {
            "shared": shared,
            "again": nn.Sequential(shared),
            "tied": tied,
            "twin": twin,
            "small": nn.Conv2d(2, 2, 1),
            "groups": nn.Conv2d(16, 16, 3, groups=2),
            "transposed": nn.ConvTranspose2d(16, 16, 3),
            "normed": parametrizations.weight_norm(nn.Conv2d(16, 16, 3)),
            "pruned": prune.l1_unstructured(nn.Conv2d(16, 16, 3), "weight", 0.1),
        }
    )


def test_shared_layers_are_kept_and_the_rest_reported():
    model = zoo()
    small = compress(model, rank=(4, 3))
    assert small["shared"] is small["again"][0]
    assert small["tied"].weight is small["twin"].weight is not model["tied"].weight
    assert type(model["shared"]) is nn.Conv2d
    report = small.tucker_report
    assert [layer.name for layer in report.layers if not layer.left_alone] == ["shared"]
    assert report.parameters_before - report.parameters_after == 16 * 16 * 9 - (48 + 108 + 64)
    for words in "tied", "would not shrink", "groups", "ConvTranspose2d", "hooks", "(4, 3)":
        assert words in str(report)


def test_saving_and_restoring():
    small, file, x = compress(zoo(), rank=0.3), io.BytesIO(), tensor((1, 16, 5, 5))
    torch.save(small.state_dict(), file)
    file.seek(0)
    again = restore(zoo(), torch.load(file))
    assert torch.equal(again["again"](x), small["shared"](x))


def test_half_precision_stays_and_keeps_the_bound():
    layer = nn.Conv2d(16, 16, 3, dtype=torch.bfloat16)
    small = compress(layer, error=0.7)
    assert {parameter.dtype for parameter in small.parameters()} == {torch.bfloat16}
    assert small.tucker_report.layers[0].error <= 0.7


def test_the_trained_resnet(data):
    model, images, labels = resnet.load(data)
    original = resnet.predict(model, images)
    assert np.sum(original == labels) == 94
    small = compress(model, error=0.2)
    assert small.tucker_report.parameters_after < small.tucker_report.parameters_before
    assert np.mean(resnet.predict(small, images) == original) > 0.9


def test_no_rank_exceeds_what_the_others_can_fill():
    layer = nn.Conv2d(64, 256, 1)
    assert compress(layer, 0.5).tucker_report.layers[0].rank == (23, 23)
    assert compress(layer, (29, 7)).tucker_report.layers[0].rank == (7, 7)
    assert ta.tucker(layer.weight, 0.5, modes=(0, 1)).rank == (23, 23)


def test_a_parent_can_still_read_the_layers_attributes():
    layer, x = nn.Conv2d(12, 16, (3, 2), stride=2, dtype=torch.float64), tensor((1, 12, 9, 9), "f8")
    small = compress(layer, 4)
    assert (small.weight.dtype, small.weight.device) == (torch.float64, layer.weight.device)
    assert (small.in_channels, small.out_channels, small.kernel_size) == (12, 16, (3, 2))
    direct = nn.functional.conv2d(x, small.weight, small.bias, small.stride)
    torch.testing.assert_close(direct, small(x))
    torch.testing.assert_close(torch.fx.symbolic_trace(small)(x), small(x))


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_a_complex_projection_in_half_precision(half):
    data = tensor((20, 6, 5), "c8")
    project = Projection(ta.tucker(data, (2, 3), modes=(2, 1)))
    for x in data, data.real.to(half):
        assert_allclose(copy.deepcopy(project).to(half)(x), project(x), atol=0.03)
