"""Ranks from the noise, and outliers, on every back end."""

import numpy as np

import tuckeralt as ta

from .. import textbook as tb

SHAPE, RANK = (14, 12, 10), (3, 2, 2)


def test_the_planted_rank_stands_above_the_noise(place, dtype):
    tensor = tb.low_rank(SHAPE, RANK, dtype, noise=1e-3)
    for call in ta.tucker, ta.hosvd:
        place.check(tensor, call(place.put(tensor), "auto"), RANK)


def test_spikes_are_set_aside(place, dtype, eps):
    truth = tb.low_rank(SHAPE, RANK, dtype)
    spikes = np.random.default_rng(0).random(SHAPE) < 0.02
    result, outliers = ta.robust_tucker(place.put(np.where(spikes, 3, truth).astype(dtype)), RANK)
    assert np.array_equal(place.get(outliers), spikes)
    assert tb.true_error(truth, *place.parts(result)) < 100 * eps
