"""Ranks that are given by mode, and xarray's dimensions, which are matched by name."""

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb

X = tb.non_negative((8, 8, 8), (3, 3, 3), 0.01)
NAMED = xr.DataArray(X, dims=("t", "y", "x"), coords={"y": np.arange(8)})
SEEN = np.random.default_rng(0).random(X.shape) < 0.8
CALLS = [ta.tucker, ta.hosvd, ta.hooi, ta.asi, ta.non_negative_tucker]


@pytest.mark.parametrize("call", CALLS)
def test_a_mapping_gives_the_rank_of_each_mode(call):
    expected = call(X, (3, 2), modes=(1, 2))
    for result in call(X, {2: 2, 1: 3}), call(X, {-1: 2, 1: 3}, modes=(1, 2)):
        assert (result.modes, result.rank) == ((1, 2), (3, 2))
        assert_allclose(result.to_tensor(), expected.to_tensor())
    assert call(NAMED, {"x": 2, "y": 3}).core.shape == (8, 3, 2)
    for unordered in {3, 2, 4}, {3: 0, 2: 0, 4: 0}.keys():
        with pytest.raises(TypeError, match="no order"):
            call(X, unordered)
    with pytest.raises(ValueError, match="not among the modes"):
        call(X, {0: 2}, modes=(1, 2))


def test_the_other_calls_take_a_mapping_too():
    assert ta.tucker_batch(np.stack([X, X]), {2: 2, 1: 3}).core.shape == (2, 8, 3, 2)
    assert ta.complete(np.nonzero(SEEN), X[SEEN], {2: 2, 1: 3}).core.shape == (8, 3, 2)
    assert ta.compat.tucker(X, {2: 2, 1: 3})[0].shape == (8, 3, 2)
    assert ta.nn.Projection.fit([X], {2: 2, 1: 3}).factors[0].shape == (8, 3)


def test_a_mask_is_matched_by_name_and_by_label():
    expected, mask = ta.tucker(X, 3, mask=SEEN).to_tensor(), NAMED.copy(data=SEEN)
    for same in mask.transpose("x", "t", "y"), mask[:, ::-1], mask.rename(t="a", y="b", x="c"):
        assert_allclose(ta.tucker(NAMED, 3, mask=same).to_tensor(), expected)


def test_a_mask_broadcasts_as_in_xarray(tmp_path):
    plane = NAMED.copy(data=SEEN).isel(y=0, drop=True).T
    whole = plane.broadcast_like(NAMED).transpose(*NAMED.dims).values
    expected = ta.tucker(X, 2, mask=whole).to_tensor()
    assert_allclose(ta.tucker(NAMED, 2, mask=plane).to_tensor(), expected)
    for tensor, mask in (NAMED, plane), (X, whole[:, :1]):
        back = ta.pack(tensor, tmp_path / "x", max_error=0.5, mask=mask).to_tensor()
        assert_allclose(back, np.where(whole, X, np.nan), atol=0.5)


def test_new_data_is_matched_by_name():
    result = ta.tucker(NAMED, (2, 3, 4))
    assert_allclose(result.transform(NAMED.transpose("x", "t", "y")), result.core, atol=1e-10)
    assert_allclose(result.transform(NAMED.rename(t="a", y="b", x="c")), result.core, atol=1e-10)


def test_a_plain_mask_follows_its_tensor():
    result, turned = ta.tucker(NAMED, (2, 3, 4)), NAMED.where(SEEN).transpose("x", "t", "y")
    expected = result.transform(X, mask=SEEN)
    assert_allclose(result.transform(turned, mask=~np.isnan(turned.values)), expected)


def test_the_names_survive_saving_and_a_batch(tmp_path):
    ta.tucker(NAMED, (2, 3, 4)).save(tmp_path / "x.npz")
    item = ta.tucker_batch(xr.concat([NAMED] * 2, "item"), (2, 3, 4))[0]
    for result in ta.load(tmp_path / "x.npz"), item:
        assert_allclose(result.transform(NAMED.transpose("x", "t", "y")), result.core, atol=1e-10)


def test_a_network_takes_a_mapping_by_the_axes_of_its_weights():
    small = ta.nn.compress(torch.nn.Conv1d(20, 30, 3), {1: 8, 0: 4})
    assert small.tucker_report.layers[0].rank == (4, 8)
