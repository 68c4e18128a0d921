"""Fits that set gross errors aside."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tuckeralt as ta

from .. import textbook as tb

SHAPE, RANK = (24, 22, 20), (4, 3, 3)
TRUTH = (TRUTH := tb.low_rank(SHAPE, RANK)) / TRUTH.std()


def spiked(tensor, size, share=0.05, seed=0):
    spikes = np.random.default_rng(seed).random(tensor.shape) < share
    return np.where(spikes, size * tb.gaussian(tensor.shape, seed=seed + 1), tensor), spikes


@settings(max_examples=8)
@given(st.sampled_from([1, 10, 1e6]), st.sampled_from([0.0004, 0.05, 0.15]), st.integers(0, 99))
def test_an_exact_model_is_recovered(size, share, seed):
    tensor, spikes = spiked(TRUTH, size, share, seed)
    before = tensor.copy()
    result, outliers = ta.robust_tucker(tensor, RANK)
    assert tb.true_error(TRUTH, *result) < 1e-9
    assert_array_equal(outliers, spikes)
    assert_array_equal(tensor, before)


def test_with_noise_the_model_is_as_good_as_without_the_spikes():
    noisy = TRUTH + 0.05 * tb.gaussian(SHAPE, seed=7)
    tensor, spikes = spiked(noisy, 10)
    result, outliers = ta.robust_tucker(tensor, RANK)
    assert tb.true_error(TRUTH, *result) < 1.1 * tb.true_error(TRUTH, *ta.tucker(noisy, RANK))
    assert not (outliers & ~spikes).any()
    assert outliers[abs(tensor - noisy) > 0.6].all()


def test_true_peaks_and_zeros_are_no_outliers():
    rng = np.random.default_rng(8)
    peaks = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 3)) ** 3 for n in SHAPE))
    for truth, rank in (peaks, 3), (tb.non_negative(SHAPE, (2, 2, 2)), 2):
        tensor, spikes = spiked(truth, truth.max())
        result, outliers = ta.robust_tucker(tensor, rank)
        assert_array_equal(outliers, spikes)
        assert tb.true_error(truth, *result) < 1e-6


@pytest.mark.parametrize("seed", [1, 5])
def test_what_the_last_fit_explains_is_no_outlier(seed):
    truth, rng = tb.non_negative(SHAPE, (3, 3, 3), seed=seed), np.random.default_rng(seed)
    spikes = rng.random(SHAPE) < 0.05
    tensor = np.where(spikes, truth.max() * rng.standard_normal(SHAPE), truth)
    assert_array_equal(ta.robust_tucker(tensor, 3)[1], spikes)


def test_dead_pixels_are_found_under_a_mask():
    dead = np.broadcast_to(np.random.default_rng(0).random(SHAPE[1:]) < 0.02, SHAPE)
    seen = np.random.default_rng(1).random(SHAPE) < 0.8
    tensor = np.ma.masked_array(np.where(dead, 0, TRUTH + 9), ~seen)
    result, outliers = ta.robust_tucker(tensor, (5, 4, 4))
    assert tb.true_error(TRUTH + 9, *result) < 1e-8
    assert_array_equal(outliers, dead & seen)


def test_a_car_that_crosses_a_fixed_view_is_set_aside():
    view = 100 + 20 * tb.low_rank((24, 30), (3, 3)) + np.zeros((26, 1, 1))
    car = np.zeros(view.shape, bool)
    for frame in range(26):
        car[frame, 8:14, frame : frame + 5] = True
    video = np.where(car, 250, view + tb.gaussian(view.shape)).round().astype(np.uint8)
    result, outliers = ta.robust_tucker(video, {0: 1})
    assert_array_equal(outliers, car)
    assert abs(result.to_tensor() - view).max() < 1.5


def test_clean_data_is_fitted_as_by_tucker(pines):
    noisy = TRUTH + 0.1 * tb.gaussian(SHAPE)
    for tensor, rank in (noisy, RANK), (tb.hilbert(24), 4), (pines[:40, :40, ::8], (8, 8, 4)):
        plain = ta.tucker(tensor, rank).relative_error
        assert tb.true_error(tensor, *ta.robust_tucker(tensor, rank)[0]) <= 1.02 * plain
    assert not ta.robust_tucker(noisy, RANK)[1].any()
    assert not ta.robust_tucker(np.zeros(SHAPE), RANK)[1].any()


def test_a_tensor_of_pytorch_comes_back_as_one():
    result, outliers = ta.robust_tucker(torch.tensor(spiked(TRUTH, 10)[0]), RANK)
    assert (result.core.dtype, outliers.dtype) == (torch.float64, torch.bool)


@pytest.mark.parametrize(
    ("tensor", "options", "words"),
    [
        (TRUTH * np.nan, {}, "holds NaN"),
        (TRUTH, {"threshold": 0.5}, "at least 2"),
        (TRUTH, {"mask": TRUTH > 99}, "false everywhere"),
        (ta.SparseTensor([[0, 1], [0, 1]], [1.0, 2.0]), {}, "dense"),
    ],
)
def test_bad_input_is_named(tensor, options, words):
    with pytest.raises(ValueError, match=words):
        ta.robust_tucker(tensor, 1, **options)


@pytest.mark.parametrize("fill", [1e20, 9.97e36, -3.4e38])
def test_a_fill_value_in_single_precision_is_an_outlier(fill):
    clean = ta.datasets.random_tucker((30, 20, 15), (4, 3, 2), noise=0)[0].astype("f4")
    hit = np.random.default_rng(0).random(clean.shape) < 0.03
    result, outliers = ta.robust_tucker(np.where(hit, np.float32(fill), clean), (4, 3, 2))
    assert np.array_equal(outliers, hit)
    assert np.linalg.norm(result.to_tensor() - clean) < 1e-4 * np.linalg.norm(clean)


@pytest.mark.parametrize("seed", [1, 3, 5, 6, 19, 25])
def test_spikes_that_share_rows_do_not_keep_a_weak_component(seed):
    rng, (clean, _) = (
        np.random.default_rng(seed),
        ta.datasets.random_tucker((60, 50), 3, 0, seed=seed),
    )
    matrix = (clean := clean / clean.std()) + 0.02 * rng.standard_normal(clean.shape)
    hit = rng.random(clean.shape) < 0.03
    matrix[hit] += 6
    result, _ = ta.robust_tucker(matrix, 3)
    assert np.linalg.norm(result.to_tensor() - clean) < 0.012 * np.linalg.norm(clean)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_values_that_single_precision_cannot_hold_are_refused(scale):
    with pytest.raises(ValueError, match="out of the range of float32"):
        ta.robust_tucker(scale * tb.gaussian((6, 5, 4)), 2, dtype="float32")


@pytest.mark.parametrize("seed", [1, 7, 16, 29])
@pytest.mark.parametrize("size", [20, 50])
def test_nor_does_a_weak_component_live_on_in_their_holes(seed, size):
    rng = np.random.default_rng(seed)
    core, left, right = (rng.standard_normal((n, 3)) for n in (3, 60, 50))
    clean, rng = left @ core @ right.T, np.random.default_rng(seed + 100)
    matrix = (clean := clean / clean.std()) + 0.02 * rng.standard_normal(clean.shape)
    hit = rng.random(clean.shape) < 0.03
    matrix[hit] += size * rng.choice([-1, 1], hit.sum())
    result, _ = ta.robust_tucker(matrix, 3)
    assert np.linalg.norm(result.to_tensor() - clean) < 0.012 * np.linalg.norm(clean)
