"""Restoring a compressed network, compressing it again, and folding its batch norms."""

import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

from tuckeralt.nn import compress, restore

from .networks import images, network, rows, size

pytestmark = [pytest.mark.usefixtures("seeded"), pytest.mark.filterwarnings("ignore:.*few samples")]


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


def test_naming_a_compressed_layer_says_what_replaced_it():
    small = compress(nn.Sequential(nn.Linear(40, 30)), layers={"0": 8})
    with pytest.raises(ValueError, match=r"already compressed.*'0\.\w+', '0\.\w+'"):
        compress(small, layers={"0": 4})


@pytest.mark.parametrize("rank", [3, 16])  # the second leaves the first convolution alone
def test_a_folded_network_is_restored_into_a_folded_architecture(rank):
    small, fresh, x = compress(network(), rank), network(), images(4)
    if rows(small)["0"].left_alone:
        small[0] = fuse_conv_bn_eval(small[0], small[1])
    else:
        small[0][-1] = fuse_conv_bn_eval(small[0][-1], small[1])
    small[1] = nn.Identity()
    with pytest.raises(RuntimeError, match=r"Missing key.*1\.running_mean"):
        restore(fresh, small.state_dict())
    fresh[0], fresh[1] = fuse_conv_bn_eval(fresh[0], fresh[1]), nn.Identity()
    assert torch.equal(restore(fresh, small.state_dict())(x), small(x))


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ("small.pt", r"got str.*torch\.load"),
        (Path("small.pt"), r"Path.*torch\.load"),
        (nn.ReLU(), r"got ReLU.*\.state_dict\(\)"),
        (None, "got NoneType"),
        ({0: torch.ones(1)}, "keys.*got int"),
    ],
)
def test_restore_needs_a_state_dict(state, words):
    with pytest.raises(TypeError, match=words):
        restore(network(), state)
