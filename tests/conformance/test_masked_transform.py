"""The core of new data that has missing entries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb


def test_it_is_the_least_squares_solution_of_each_sample(place, dtype, eps):
    tensor = tb.low_rank((5, 9, 8), (5, 3, 2), dtype, noise=0.1)
    seen = np.random.default_rng(0).random(tensor.shape) < 0.6
    result = ta.tucker(place.put(tensor), (3, 2), modes=(1, 2))
    design = np.kron(*map(tb.double, place.parts(result)[1]))
    expected = [
        np.linalg.lstsq(design[rows.ravel()], x[rows])[0].reshape(3, 2)
        for x, rows in zip(tensor, seen, strict=True)
    ]
    holed = place.put(np.where(seen, tensor, np.nan).astype(dtype))
    assert_allclose(place.get(result.transform(holed, mask=seen)), expected, atol=1000 * eps)
    with pytest.warns(UserWarning, match=r"transform\(tensor, mask="):
        result.transform(holed)
    seen[0, 1:] = False
    seen[0, 0, 2:] = False
    with pytest.warns(UserWarning, match="1 of the 5 samples"):
        result.transform(holed, mask=seen)


def test_samples_may_differ_by_thirty_decades(place, dtype, eps):
    tensor = tb.low_rank((3, 9, 8), (3, 3, 2), dtype)
    seen = np.random.default_rng(0).random(tensor.shape) < 0.7
    result = ta.tucker(place.put(tensor), (3, 2), modes=(1, 2))
    scales = np.array([1e15, 1, 1e-15])[:, None, None]
    found = place.get(result.transform(place.put((scales * tensor).astype(dtype)), mask=seen))
    assert_allclose(found / scales, place.get(result.core), atol=1000 * eps)
