"""Inside `torch.compile`, `torch.func` and autocast, and with the batches that pipelines have."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tuckeralt as ta
from tuckeralt.nn import Projection

from .. import textbook as tb

X = torch.tensor(
    np.stack([tb.low_rank((6, 5, 4), (2, 2, 2), noise=0.02, seed=i) for i in range(3)])
)
FITTED = ta.tucker(X[0], 2)
TRACKED = {
    "tucker": lambda x: ta.nn.tucker(x[0], 2).to_tensor(),
    "batch": lambda x: ta.nn.tucker_batch(x, 2).to_tensor(),
    "at": lambda x: ta.nn.tucker(x[0], 2).at([[0, 5], [1, 2], [3, 3]]),
    "batch at": lambda x: ta.nn.tucker_batch(x, 2).at([[0, 5], [1, 2], [3, 3]]),
    "factors": lambda x: ta.nn.tucker(x[0], (2, 5, 2)).to(dtype=x.dtype).factors[0],
}
UNTRACKED = [
    *(lambda x, call=call: call(x[0], 2).core for call in (ta.tucker, ta.hosvd, ta.hooi, ta.asi)),
    lambda x: ta.non_negative_tucker(x[0].abs(), 2).to_tensor(),
    lambda x: ta.robust_tucker(x[0], 2)[0].core,
    lambda x: ta.tucker_batch(x, 2)[1].core,
    lambda x: FITTED.inverse_transform(FITTED.transform(x[1])),
    lambda x: x * ta.kkt_residual(x[1], FITTED),
    lambda x: ta.compat.tucker(x[0], [2, 2, 2])[0],
    lambda x: torch.tensor(ta.diagnostics.singular_values(x, 1)),
    lambda x: Projection.fit([x], 2)(x),
    lambda x: Projection(FITTED)(x),
]


def gradient(function, x):
    (function(x := x.clone().requires_grad_()) ** 3).sum().backward()
    return x.grad


def test_every_call_works_in_a_compiled_function_and_none_is_traced():
    graphs = []

    def compiled(function):
        torch.compiler.reset()
        return torch.compile(
            lambda x: function(x * 2).sin(), backend=lambda graph, _: graphs.append(graph) or graph
        )

    for function in UNTRACKED:
        assert_close(compiled(function)(X), function(X * 2).sin())
    for function in TRACKED.values():
        assert_close(
            gradient(compiled(function), X), gradient(lambda x, f=function: f(x * 2).sin(), X)
        )
    assert 0 < len(graphs) <= 3 * (len(UNTRACKED) + len(TRACKED))


@pytest.mark.parametrize("name", TRACKED)
def test_func_gives_the_gradient_that_backward_does(name):
    expected = gradient(TRACKED[name], X)
    assert_close(torch.func.grad(lambda x: (TRACKED[name](x) ** 3).sum())(X), expected)


def test_a_jacobian_matches_finite_differences():
    step, function = torch.tensor(tb.gaussian(X.shape)) * 1e-6, TRACKED["at"]
    change = (torch.func.jacrev(function)(X) * step).flatten(1).sum(1)
    assert_close(change, (function(X + step) - function(X - step)) / 2, rtol=1e-4, atol=0)


@pytest.mark.parametrize("call", [ta.nn.tucker, ta.tucker, ta.hosvd])
def test_vmap_points_to_the_batch(call):
    with pytest.raises(TypeError, match="tucker_batch"):
        torch.func.vmap(lambda x: call(x, 2).core)(X)


@pytest.mark.parametrize("name", TRACKED)
def test_autocast_does_not_change_the_gradient(name):
    expected = gradient(TRACKED[name], X.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(gradient(TRACKED[name], X.float()), expected)
        found = torch.func.grad(lambda x: (TRACKED[name](x) ** 3).sum())(X.float())
    assert_close(found, expected)


@pytest.mark.parametrize("center", [False, True])
def test_a_projection_is_fitted_to_dicts_of_tokens_that_vary_in_length(center):
    tokens = torch.tensor(3 + tb.low_rank((60, 12), (4, 4), noise=0.01))
    batches = [
        {"mask": torch.ones(2, len(part) // 2, dtype=torch.long), "x": part.reshape(2, -1, 12)}
        for part in tokens.split([10, 24, 6, 20])
    ]
    layer = Projection.fit(batches, 4, modes=-1, center=center)
    mean = tokens.mean(0) * center
    basis = torch.tensor(tb.top((tokens - mean).T.numpy(), 4))
    expected = mean + (tokens - mean) @ basis @ basis.T
    assert_close(layer.inverse(layer(tokens.reshape(4, 15, 12))), expected.reshape(4, 15, 12))
    with pytest.raises(ValueError, match="may vary"):
        Projection.fit(batches, 4)
    with pytest.raises(ValueError, match=r"which of the batch's \['a', 'b'\]"):
        Projection.fit([{"a": X, "b": X}], 2)


@pytest.mark.parametrize("x", [X, X * (1 + 2j) + X.flip(1)])
def test_a_projection_is_rebuilt_from_its_state(x):
    for layer in Projection.fit([x], (2, 3), modes=(3, 1)), Projection(ta.tucker(x, {2: 3})):
        for state in dict(layer.state_dict()), torch.nn.Sequential(layer).state_dict():
            assert torch.equal(Projection.from_state_dict(state)(x), layer(x))
    state = dict(Projection.fit([x], 2, modes=1).state_dict())
    del state["dims"]
    with pytest.raises(ValueError, match="saved no axes"):
        Projection.from_state_dict(state)


def test_a_centred_projection_of_a_dict_with_a_mask_compiles_whole():
    x = torch.randn(8, 6, 5)
    batch = {"inputs_embeds": x, "attention_mask": torch.ones(8, 1, 6, 6)}
    layer = ta.nn.Projection.fit([batch], 3, modes=2)
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")
    assert torch.equal(compiled(x), layer(x))
