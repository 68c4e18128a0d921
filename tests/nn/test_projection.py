"""The precision that a projection is fitted in, and gradients through a batch's approximation."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tuckeralt as ta
from tuckeralt.nn import Projection

from .. import textbook as tb


def with_one_dominant_component(level):
    """Samples whose other components are this much weaker, so that a Gram matrix blurs them."""
    weights = np.r_[1, level * 0.97 ** np.arange(47)]
    rotation = np.linalg.qr(tb.gaussian((48, 48)))[0]
    samples = tb.gaussian((40, 48, 48)) * np.outer(weights, weights)
    return torch.tensor(rotation @ samples @ rotation.T).float()


def true_error(layer, x):
    x = x.double()
    return float((layer.inverse(layer(x)) - x).norm() / (x - x.mean(0)).norm())


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
@pytest.mark.parametrize("level", [1e-2, 1e-4])
def test_single_precision_data_gets_the_fit_of_double(level, scale):
    x = with_one_dominant_component(level) * scale
    best = ta.hooi(x.double() - x.double().mean(0), 8, modes=(1, 2)).relative_error
    assert true_error(Projection.fit(x.split(8), 8), x) == pytest.approx(best, 1e-3)
    assert true_error(Projection.fit(x.split(8), error=best), x) <= best


def test_a_tolerance_below_single_precision_is_met():
    x = with_one_dominant_component(0.1)
    assert Projection.fit([x], 2, tol=1e-9).factors[0].dtype == torch.float32  # with no warning


class DoubleWork(TorchDispatchMode):
    """Counts the entries that products take in double precision."""

    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "sub"):
            self.entries += max(x.numel() * (x.dtype == torch.float64) for x in args[:1])
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("target", [{"rank": 8}, {"error": 0.05}])
def test_single_precision_data_is_fitted_in_single_precision(target):
    x = with_one_dominant_component(1e-2)
    with DoubleWork() as work:
        Projection.fit(x.split(8), **target)
    assert work.entries < x.numel() / 10


def test_a_loader_may_reuse_its_buffer():
    x = torch.tensor(tb.gaussian((12, 5, 4)))

    class Reusing:
        def __iter__(self):
            buffer = torch.empty_like(x[:3])
            return (buffer.copy_(batch) for batch in x.split(3))

    for center in True, False:
        ours, plain = (Projection.fit(each, 2, center=center) for each in (Reusing(), [x]))
        assert torch.allclose(ours(x), plain(x))


def test_the_approximation_of_a_batch_is_differentiable():
    x = torch.tensor(tb.low_rank((2, 3, 3, 2), (2, 2, 2, 2), noise=0.01), requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: ta.nn.tucker_batch(x, 2).to_tensor(), x, fast_mode=True
    )
