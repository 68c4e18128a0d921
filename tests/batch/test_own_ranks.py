"""Batches whose items have their own ranks, against single calls."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt._batch.own_ranks import _Wide

from .. import textbook as tb

RANKS = [(1, 1, 1), (2, 3, 2), (4, 2, 3), (3, 3, 3)]
CLEAN = np.stack([tb.low_rank((12, 11, 30), rank, seed=i) for i, rank in enumerate(RANKS)])
CLEAN /= CLEAN.std((1, 2, 3), keepdims=True)
NOISY = CLEAN + 0.01 * np.random.default_rng(0).standard_normal(CLEAN.shape)


def check(tensors, batch):
    """The padding is zero, and each item is an ordinary result at its own ranks."""
    errors = []
    for tensor, item, ranks, whole in zip(
        tensors, batch, batch.ranks, batch.to_tensor(), strict=True
    ):
        eps = float(np.finfo(item.core.dtype).eps)
        assert item.rank == tuple(ranks)
        assert_allclose(item.to_tensor(), whole, atol=50 * eps * abs(tensor).max())
        for factor in item.factors:
            assert_allclose(factor.conj().T @ factor, np.eye(factor.shape[1]), atol=100 * eps)
        errors.append(tb.true_error(tensor, *item, item.modes) if tensor.any() else 0)
        assert item.relative_error == pytest.approx(errors[-1], rel=2e-3, abs=20 * eps)
    for factors, ranks in zip(batch.factors, batch.ranks.T, strict=True):
        assert_array_equal(factors.any(1).sum(1), ranks)
    return np.array(errors)


@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=4),
    st.sampled_from(["f4", "f8", "c16"]),
    st.lists(st.sampled_from([0.7, 0.2, 0.02, 1e-4]), min_size=4, max_size=4),
    st.sampled_from([None, [0], [-1, 0]]),
)
def test_each_bound_holds(shape, dtype, bounds, modes):
    items = [tb.decaying(shape, power, dtype) for power in (0.0, 1.0, 4.0)]
    tensors = np.stack([items[0], 1e-20 * items[1], 1e15 * items[2], 0 * items[0]]).astype(dtype)
    assert np.all(
        check(tb.double(tensors), ta.tucker_batch(tensors, error=bounds, modes=modes)) <= bounds
    )


def test_a_tiny_bound_holds():
    tensors = CLEAN + 1e-11 * (NOISY - CLEAN) / 0.01
    batch = ta.tucker_batch(tensors, error=2e-11)
    assert np.all(check(tensors, batch) <= 2e-11)
    assert_array_equal(batch.ranks, RANKS)


@pytest.mark.parametrize("error", [0.03, 0.01])
def test_it_stores_little_more_than_single_calls(pines, monkeypatch, error):
    monkeypatch.setattr("tuckeralt._batch.own_ranks.PART_ENTRIES", 2**17)
    patches = np.stack(
        [pines[i : i + 8, j : j + 8] for i in range(0, 130, 26) for j in range(0, 130, 26)]
    )
    batch = ta.tucker_batch(patches, error=error)
    assert np.all(check(patches, batch) <= error)
    alone = [ta.tucker(patch, error=error) for patch in patches]
    ours, theirs = (sum(1 / item.compression_ratio for item in each) for each in (batch, alone))
    assert ours <= 1.1 * theirs


@pytest.mark.parametrize(
    ("tensors", "noise"),
    [(NOISY, None), (NOISY, 0.01), (CLEAN, None), (CLEAN.astype("f4"), None),
     (NOISY * [[[[1e-200]]], [[[1]]], [[[1e200]]], [[[1]]]], [1e-202, 0.01, 1e198, 0.01])],
)  # fmt: skip
def test_each_item_gets_the_ranks_above_its_noise(tensors, noise):
    assert_array_equal(ta.tucker_batch(tensors, "auto", noise=noise).ranks, RANKS)


def test_a_border_of_zeros_is_no_sign_of_exact_data():
    tensors = np.pad(NOISY, [(0, 0), (0, 6), (0, 0), (0, 0)])
    check(tensors, batch := ta.tucker_batch(tensors, "auto"))
    assert_array_equal(batch.ranks, RANKS)


@pytest.mark.parametrize("mask", [None, NOISY[3] > -2])
def test_a_single_call_believes_the_noise_that_it_is_told(mask):
    assert ta.tucker(1e150 * NOISY[3], "auto", noise=1e148, mask=mask).rank == (3, 3, 3)
    with pytest.warns(UserWarning, match="pure noise"):
        assert ta.tucker(NOISY[3], "auto", noise=100, mask=mask).rank == (1, 1, 1)


@pytest.mark.parametrize("method", ["hooi", "asi"])
def test_with_a_tol_each_item_reaches_the_optimum_of_its_ranks(method):
    check(NOISY, batch := ta.tucker_batch(NOISY, "auto", tol=1e-11, method=method))
    for tensor, item in zip(NOISY, batch, strict=True):
        expected = ta.hooi(tensor, item.rank, tol=1e-12)
        assert_allclose(item.core, expected.core, atol=1e-6)


def test_a_batch_starts_another():
    moved = NOISY + 0.01 * tb.gaussian(NOISY.shape, seed=5)
    for first in ta.tucker_batch(NOISY, 3), ta.tucker_batch(NOISY, "auto"):
        check(moved, second := ta.tucker_batch(moved, init=first))
        assert_array_equal(second.ranks, first.ranks)
        check(moved, aligned := second.aligned_to(first))
        for new, own, old in zip(
            aligned[1].factors, second[1].factors, first[1].factors, strict=True
        ):
            assert_allclose(new, own @ tb.polar(own.T @ old), atol=1e-10)
    start = ta.tucker_batch(NOISY, init=(one := ta.tucker(NOISY[0], 2)), tol=0, max_sweeps=0)
    assert_allclose(
        start[3].to_tensor(), one.inverse_transform(one.transform(NOISY[3])), atol=1e-12
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"error": [0.1, 0.2]}, "one for each of 4 items"),
        ({"error": [0.1, 0.2, np.nan, 0.1]}, "item 2"),
        ({"error": 1.5}, "below 1"),
        ({"rank": 2, "error": 0.1}, "either rank or error"),
        ({}, "either rank or error"),
        ({"rank": 2, "noise": 0.1}, "auto"),
        ({"rank": "auto", "init": "random"}, "leave init out"),
        ({"init": ta.tucker_batch(NOISY[:3], 2)}, "init has 3 items"),
    ],
)
def test_what_does_not_fit_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ta.tucker_batch(NOISY, **options)


@pytest.mark.parametrize(("side", "error"), [(16, 0.095), (32, 0.098)])
def test_a_bound_just_below_the_noise_stores_little_more_than_single_calls(side, error):
    clean = np.stack([tb.low_rank((side,) * 3, (3, 3, 3), seed=i) for i in range(12)])
    tensors = clean / clean.std((1, 2, 3), keepdims=True)
    tensors += 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    batch, loop = (
        ta.tucker_batch(tensors, error=error),
        [ta.tucker(x, error=error) for x in tensors],
    )
    assert np.all(check(tensors, batch) <= error)
    ours, theirs = (sum(1 / item.compression_ratio for item in each) for each in (batch, loop))
    assert ours <= 1.2 * theirs


def test_the_level_of_the_noise_may_be_an_array_of_one_number():
    assert ta.tucker(NOISY[1], "auto", noise=np.array(0.01)).rank == RANKS[1]


def test_the_ranks_of_an_earlier_batch_come_with_it_as_init():
    batch = ta.tucker_batch(NOISY, "auto")
    with pytest.raises(ValueError, match="pass that batch as init"):
        ta.tucker_batch(NOISY, batch.ranks)
    with pytest.raises(ValueError, match="init has 4 items, and the batch 3"):
        ta.tucker_batch(NOISY[:3], init=batch)
    assert_array_equal(batch[np.where(batch.ranks[:, 0] > 2)].ranks, batch[range(2, 4)].ranks)


def test_a_worker_refuses_a_mapped_file_that_has_been_replaced(tmp_path):
    ta.tucker_batch(NOISY, 2).save(path := tmp_path / "cores.npz")
    mapped = ta.load(path, mmap=True)
    ta.tucker_batch(2 * NOISY, 2).save(path)
    with pytest.raises(ValueError, match="has changed since it was mapped"):
        pickle.loads(pickle.dumps(mapped))


@pytest.mark.parametrize(("error", "least", "most"), [(0.05, 0, 0), (0.095, 2, 5)])
def test_sweeps_run_only_while_they_save_storage(monkeypatch, error, least, most):
    clean = np.stack([tb.low_rank((32,) * 3, (3, 3, 3), seed=i) for i in range(12)])
    tensors = clean / clean.std((1, 2, 3), keepdims=True)
    tensors += 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    updates, update = [], _Wide.update
    monkeypatch.setattr(_Wide, "update", lambda *given: updates.append(1) or update(*given))
    ta.tucker_batch(tensors, error=error)
    assert least <= len(updates) / 3 <= most
