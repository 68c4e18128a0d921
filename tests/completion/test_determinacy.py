"""A completion is right, or says that the data does not determine it."""

import warnings

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt_backends import get_backend

from .. import textbook as tb


def banded(seed):
    """As in fluorescence, where only a band of two modes' indices is measured."""
    rng, shape = np.random.default_rng(seed), (30, 25, 20)
    factors = [
        np.exp(-(((np.linspace(0, 1, size)[:, None] - rng.random(3)) / 0.35) ** 2))
        + 0.05 * rng.random((size, 3))
        for size in shape
    ]
    tensor, (i, j, _) = tb.expand(rng.random((3, 3, 3)), factors), np.indices(shape)
    return tensor, (abs(i / 30 - j / 25) < 0.3) & (rng.random(shape) < 0.4)


@pytest.mark.parametrize("seed", [31, 1])
def test_a_banded_mask_is_recovered_or_warned_of(seed):
    tensor, seen = banded(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ta.tucker(tensor, 3, mask=seen).to_tensor()
    hidden = np.linalg.norm((model - tensor)[~seen]) / np.linalg.norm(tensor[~seen])
    assert hidden < 1e-4 or any("not determined" in str(each.message) for each in caught)


@pytest.mark.parametrize("rank", [2, 3, (4, 3, 3)])
def test_holes_far_outside_the_data_are_warned_of(data, rank):
    sugar = ta.read_tensor(data / "sugar.mat")
    with pytest.warns(UserWarning, match="does not determine.*Try"):
        ta.tucker(sugar, rank, mask=~np.isnan(sugar))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0, 1e-3, 0.1])
def test_scattered_holes_are_not_warned_of(noise):
    tensor = tb.non_negative((20, 18, 16), (3, 3, 3), noise)
    seen = np.random.default_rng(0).random(tensor.shape) < 0.4
    assert tb.true_error(tensor, *ta.tucker(tensor, 3, mask=seen)) <= noise + 1e-6


@pytest.mark.filterwarnings("error")
def test_fixed_factors_determine_a_slice_that_is_not_observed():
    tensor, seen = tb.low_rank((9, 8, 7), (2, 2, 2)), np.ones((9, 8, 7), bool)
    seen[3] = False
    result = ta.tucker(tensor, 2, mask=seen, init=ta.hosvd(tensor, 2), fixed=(0, 1, 2))
    assert tb.true_error(tensor, *result) < 1e-6


def test_fixed_factors_need_entries_in_enough_slices():
    tensor, seen = tb.low_rank((12, 12, 12), (3, 3, 3)), np.arange(12)[:, None, None] < 2
    with pytest.warns(UserWarning, match="do not determine the core"):
        ta.hosvd(tensor, 3).transform(tensor, mask=seen)
    with pytest.warns(UserWarning, match="do not determine the core"):
        ta.tucker(tensor, 3, mask=seen, init=ta.hosvd(tensor, 3), fixed=(0, 1, 2))


def test_the_start_in_single_precision_takes_no_large_factorisation(monkeypatch):
    tensor = (300 + 50 * tb.decaying((40, 18, 200), 1.0)).astype("f4")
    seen, kind, sides = np.random.default_rng(0).random(tensor.shape) < 0.7, get_backend(), []

    def noting(real):
        return lambda self, x, *rest: sides.append(min(x.shape)) or real(self, x, *rest)

    for name in "eigh", "svd":
        monkeypatch.setattr(type(kind), name, noting(getattr(type(kind), name)))
    ta.tucker(tensor, (5, 5, 12), mask=seen, tol=0, max_sweeps=0)
    assert sum(side >= 40 for side in sides) < 10
