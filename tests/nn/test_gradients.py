"""Implicit gradients against finite differences and closed forms."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.autograd import gradcheck

import tuckeralt as ta
from tuckeralt import compat

from .. import textbook as tb


def leaf(array):
    return torch.tensor(array, requires_grad=True)


def parts(result):
    return result.core, *result.factors, result.to_tensor()


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize(
    ("shape", "rank", "options", "noise"),
    [
        ((5, 4), (2, 2), {}, 0.1),
        ((5, 4, 3), (3, 2, 2), {}, 0.1),
        ((5, 4, 3), (3, 2, 2), {}, 0),
        ((5, 4, 3), (2, 2, 3), {}, 0.1),
        ((5, 4, 3), (2, 3), {"modes": (2, 0)}, 0.1),
        ((5, 4, 3), (2,), {"modes": [1]}, 0.1),
        ((3, 4, 3, 3), (2, 2, 2, 2), {}, 0.05),
    ],
)
def test_every_part_against_finite_differences(shape, rank, options, noise, dtype):
    planted = rank if len(rank) == len(shape) else (3, 2, 2)
    x = leaf(tb.low_rank(shape, planted, dtype, noise))
    assert gradcheck(lambda x: parts(ta.nn.tucker(x, rank, **options)), x, fast_mode=True)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_batch(dtype):
    def call(x):
        batch = ta.nn.tucker_batch(list(x), (2, 2, 2))
        return batch.core, *batch.factors, batch[1].to_tensor()

    x = leaf(np.stack([tb.low_rank((5, 4, 3), (2, 2, 2), dtype, 0.05, i) for i in range(3)]))
    assert gradcheck(call, x, fast_mode=True)


def test_the_model_is_right_where_kept_values_repeat():
    core = np.einsum("i,ij,ik->ijk", [1, 1, 0.2], np.eye(3), np.eye(3))
    x = leaf(tb.expand(core, tb.orthonormal((5, 4, 4), (3, 3, 3))))
    assert gradcheck(lambda x: ta.nn.tucker(x, 2).to_tensor(), x, fast_mode=True)


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1), ("f8", 1e-120), ("f4", 1), ("f4", 1e15)])
def test_the_gradient_of_the_objective_is_the_model(dtype, scale):
    x = leaf((scale * tb.low_rank((150, 140, 130), (9, 8, 7), noise=1e-3)).astype(dtype))
    model = ta.nn.tucker(x, (9, 8, 7)).to_tensor() / scale
    model.square().sum().backward()
    assert_allclose(x.grad * scale, 2 * model.detach(), atol=1e-5)


@pytest.mark.parametrize(
    "tensor",
    [np.zeros((4, 4, 4)), np.ones((4, 4, 4)), np.eye(4), np.eye(4)[:, None] * np.eye(4)],
)
def test_no_gap_warns_and_stays_finite(tensor):
    x = leaf(tensor)
    loss = sum(
        (part * torch.tensor(tb.gaussian(part.shape))).sum() for part in parts(ta.nn.tucker(x, 2))
    )
    with pytest.warns(UserWarning, match="no gap"):
        loss.backward()
    assert x.grad.abs().max() < 1e3


def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_sweeps():
    def kept(sweeps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            ta.nn.tucker(leaf(tb.gaussian((6, 5, 4))), 2, tol=0, max_sweeps=sweeps)
        return sum(sizes)

    assert 0 < kept(2) == kept(50)


def test_compat_warns_or_carries_the_gradient(recwarn):
    x = leaf(tb.low_rank((5, 4, 3), (2, 2, 2), noise=0.1))
    assert not compat.tucker(x, 2, differentiable=False).core.requires_grad
    assert not recwarn
    with pytest.warns(UserWarning, match="differentiable=True"):
        assert not compat.Tucker(2).fit_transform(x).core.requires_grad
    start = compat.tucker(x.detach(), 2, n_iter_max=0)
    for call in (
        lambda x: compat.Tucker(2, differentiable=True).fit_transform(x).core,
        lambda x: compat.partial_tucker(x, 2, [0, 2], differentiable=True)[0][1][0],
        lambda x: compat.tucker(x, 2, [1], init=start, differentiable=True).core,
    ):
        assert gradcheck(call, x, fast_mode=True)


def test_bad_input():
    with pytest.raises(TypeError, match=r"dense torch\.Tensor"):
        ta.nn.tucker(np.ones((3, 3)), 1)
    with pytest.raises(ValueError, match="no mask"):
        ta.nn.tucker(torch.ones(3, 3), 1, mask=torch.ones(3, 3))
