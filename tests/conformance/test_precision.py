"""`dtype=`, which sets the working precision."""

import numpy as np
import pytest
import torch

import tuckeralt as ta

from .. import textbook as tb

SHAPE, RANK = (20, 18, 16), (3, 3, 2)


@pytest.fixture(params=["whole", "in tiles", "in slabs"])
def options(request, monkeypatch):
    if request.param == "in tiles":
        monkeypatch.setattr("tuckeralt._calls.intake.SMALL", 0)
    return {"memory": "400kB"} if request.param == "in slabs" else {}


@pytest.mark.parametrize(
    ("given", "asked", "expected"),
    [("u1", "float32", "f4"), ("f4", float, "f8"), ("c16", torch.float32, "c8")],
)
def test_the_precision_is_set_and_the_kind_is_kept(place, options, given, asked, expected):
    tensor = tb.low_rank(SHAPE, RANK, complex if given == "c16" else float, 0.02)
    if given == "u1":
        tensor = 255 * (tensor - tensor.min()) / np.ptp(tensor)
    tensor = tensor.astype(given)
    best = ta.hooi(tb.double(tensor), RANK).relative_error
    for array in tensor, place.put(tensor):
        result = ta.tucker(array, RANK, dtype=asked, **options, **place.options)
        assert place.get(result.core).dtype == expected
        assert place.check(tensor, result) == pytest.approx(best, 1e-3)


@pytest.mark.parametrize("scale", [1e60, 1e-60])
def test_values_that_single_precision_cannot_hold_are_refused(place, options, scale):
    tensor = scale * tb.low_rank(SHAPE, RANK)
    for array in tensor, place.put(tensor):
        with pytest.raises(ValueError, match="out of the range of float32"):
            ta.tucker(array, RANK, dtype="f4", **options, **place.options)


@pytest.mark.parametrize("scale", [1e60, 1e-60])
def test_so_are_they_on_dask_and_under_a_mask(scale):
    tensor, da = scale * tb.low_rank(SHAPE, RANK), pytest.importorskip("dask.array")
    with pytest.raises(ValueError, match="out of the range of float32"):
        ta.tucker(da.from_array(tensor), RANK, dtype="f4")
    with pytest.raises(ValueError, match="out of the range of float32"):
        ta.tucker(tensor, RANK, dtype="f4", mask=tb.gaussian(SHAPE) < 1)


def test_a_hidden_entry_may_be_out_of_range():
    tensor, mask = tb.low_rank(SHAPE, RANK), tb.gaussian(SHAPE, seed=3) < 1
    result = ta.tucker(np.where(mask, tensor, 1e300), RANK, dtype="f4", mask=mask)
    assert tb.true_error(tensor, *result) < 1e-3


def test_an_error_bound_is_judged_in_the_working_precision():
    with pytest.raises(ValueError, match="cannot be guaranteed in float32"):
        ta.tucker(tb.gaussian(SHAPE), error=1e-7, dtype="f4")
    tensor = tb.low_rank(SHAPE, RANK, "f4")
    assert tb.true_error(tensor, *ta.tucker(tensor, error=1e-9, dtype="f8")) < 1e-9


@pytest.mark.parametrize("dtype", ["float16", int, torch.bfloat16, "fast", 32])
def test_any_other_dtype_is_refused(dtype):
    with pytest.raises((ValueError, TypeError), match="dtype must be float32, float64"):
        ta.tucker(tb.gaussian(SHAPE), RANK, dtype=dtype)
