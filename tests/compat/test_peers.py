"""Against published values, pyttb and TensorLy."""

import inspect

import numpy as np
import pytest
import pyttb
import scipy.io
import tensorly
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tensorly import decomposition as theirs
from tensorly.tucker_tensor import TuckerTensor

import tuckeralt as ta
from tuckeralt import compat

from .. import textbook as tb

X, RANK = tb.low_rank((9, 8, 7), (4, 3, 2), noise=0.2), [4, 3, 2]


@pytest.mark.parametrize("method", [ta.hooi, ta.asi])
def test_published_fits_of_thick_juice(data, method):
    """Andersson et al. (1997), from the N-way toolbox."""
    contents = scipy.io.loadmat(data / "thick_juice.mat")
    assert len(contents["list"]) == 37
    for *rank, fit in contents["list"]:
        result = method(contents["X"], [int(k) for k in rank])
        assert 100 * (1 - result.relative_error**2) == pytest.approx(fit, abs=1e-4), rank


def test_sugar_with_its_missing_fibres(data):
    tensor = scipy.io.loadmat(data / "sugar.mat")["X"]
    mask = ~np.isnan(tensor)
    result = ta.tucker(tensor, 4, mask=mask)
    peer = tensorly.tucker_to_tensor(theirs.tucker(np.nan_to_num(tensor), [4] * 3, mask=mask * 1.0))
    ours, other = (
        np.linalg.norm((tensor - m)[mask]) / np.linalg.norm(tensor[mask])
        for m in (result.to_tensor(), peer)
    )
    assert result.relative_error == pytest.approx(ours)
    assert ours <= other
    assert ta.tucker(tensor, 4, mask=mask, init=result, tol=0, max_sweeps=1).relative_error <= ours


def test_the_rank_search_on_indian_pines(pines):
    result = ta.tucker(pines, error=0.05)
    assert tb.true_error(pines, *result) <= 0.05
    assert result.compression_ratio >= 1.25 * ta.hosvd(pines, (55, 33, 3)).compression_ratio


@given(seed=st.integers(0, 999), order=st.integers(2, 4), bound=st.floats(0.02, 0.9))
def test_never_more_storage_than_pyttb(seed, order, bound):
    shape = np.random.default_rng(seed).integers(2, 12, order)
    tensor = tb.gaussian(shape, float, seed).cumsum(0).cumsum(-1)
    result, peer = (
        ta.tucker(tensor, error=bound),
        pyttb.hosvd(pyttb.tensor(tensor), bound, verbosity=0),
    )
    assert tb.true_error(tensor, *result) <= bound
    assert ta.hosvd(tensor, error=bound, sequential=True).rank == peer.core.shape
    assert result.compression_ratio >= ta.hosvd(tensor, peer.core.shape).compression_ratio


@given(seed=st.integers(0, 999), noise=st.sampled_from([0.01, 0.1, 0.5, 10]))
def test_the_default_error_is_tensorlys_to_four_digits_or_lower(seed, noise):
    tensors = np.stack(
        [tb.low_rank((12, 11, 10), (4, 3, 3), noise=noise, seed=seed + i) for i in (0, 7)]
    )
    peer = tb.true_error(tensors[0], *theirs.tucker(tensors[0], [4, 3, 3]))
    assert ta.tucker(tensors[0], (4, 3, 3)).relative_error <= peer * (1 + 1e-4)
    assert ta.tucker_batch(tensors, (4, 3, 3)).relative_error[0] <= peer * (1 + 1e-6)


@pytest.mark.parametrize("name", ["tucker", "partial_tucker", "Tucker"])
def test_compat_has_tensorlys_signatures(name):
    ours, peer = (
        inspect.signature(getattr(module, name)).parameters.values() for module in (compat, theirs)
    )
    assert [(p.name, p.default) for p in ours if p.name != "differentiable"] == [
        (p.name, p.default) for p in peer
    ]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tol": 1e-9},
        {"tol": None, "n_iter_max": 4},
        {"n_iter_max": 0},
        {"rank": 0.3},
        {"rank": "same"},
    ],
)
def test_compat_takes_tensorlys_steps(options):
    options = {"rank": RANK, "return_errors": True} | options
    (ours, errors), (peer, expected) = compat.tucker(X, **options), theirs.tucker(X, **options)
    assert isinstance(ours, TuckerTensor)
    assert_allclose(errors, expected, atol=1e-9)
    assert_allclose(ours.to_tensor(), peer.to_tensor(), atol=1e-9)


def test_compat_partial_tucker_and_its_class():
    (ours, errors), (peer, expected) = (
        f(X, [4, 2], modes=[0, 2]) for f in (compat.partial_tucker, theirs.partial_tucker)
    )
    assert_allclose(errors, expected, atol=1e-9)
    assert_allclose(tb.expand(*ours, (0, 2)), tb.expand(*peer, (0, 2)), atol=1e-9)
    assert compat.tucker(X, [20, 3, 3]).rank == (9, 3, 3)
    model = compat.Tucker(RANK, init="random", random_state=1).fit(X)
    assert_array_equal(model.decomposition_.core, model.fit_transform(X).core)
    with pytest.warns(UserWarning, match="No rank"):
        assert compat.partial_tucker(X, None, [1])[0][0].shape == X.shape


def test_compat_keeps_fixed_factors_as_given():
    factors = [tb.gaussian(size) for size in zip(X.shape, RANK, strict=True)]
    result = compat.tucker(X, RANK, fixed_factors=[0], init=(np.zeros(RANK), factors))
    assert_array_equal(result.factors[0], factors[0])
    basis = [np.linalg.qr(factor)[0] for factor in result.factors]
    assert_allclose(result.to_tensor(), tb.expand(tb.project(X, basis), basis), atol=1e-10)


def test_compat_with_a_mask_and_on_torch(rng):
    tensor, mask = tb.low_rank((9, 8, 7), RANK), 1.0 * (rng.random((9, 8, 7)) > 0.1)
    assert tb.true_error(tensor, *compat.tucker(tensor * mask, RANK, mask=mask, tol=1e-9)) < 1e-6
    with tensorly.backend_context("pytorch"):
        model = tensorly.tucker_to_tensor(compat.tucker(torch.tensor(tensor), RANK))
    assert_allclose(model, tensor, atol=1e-12)


START = [tb.gaussian(size) for size in zip(X.shape, RANK, strict=True)]
WEIGHTS = np.random.default_rng(1).choice([0, 0.3, 0.9, 1], X.shape)


@pytest.mark.parametrize("sweeps", [0, 1, 100])
@pytest.mark.parametrize(
    "options",
    [
        {"init": "random", "random_state": 3},
        {"init": "random", "random_state": 3, "rank": [4, 8, 2]},
        {"init": START},
        {"mask": WEIGHTS},
        {"mask": WEIGHTS, "init": "random", "random_state": 0},
    ],
)
def test_compat_takes_tensorlys_starts_and_fractional_masks(options, sweeps):
    options = {"rank": RANK, "return_errors": True, "n_iter_max": sweeps} | options
    (ours, errors), (peer, expected) = compat.tucker(X, **options), theirs.tucker(X, **options)
    assert_allclose(errors, expected, atol=1e-9)
    assert_allclose(ours.to_tensor(), peer.to_tensor(), atol=1e-8)


def test_compat_returns_no_errors_with_fixed_factors():
    options = {"fixed_factors": [2], "init": START, "return_errors": True}
    assert type(compat.tucker(X, RANK, **options)) is type(theirs.tucker(X, RANK, **options))
