"""Sparse tensors and completion, on every back end."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb

SHAPE, RANK = (14, 12, 10), (4, 3, 2)


@pytest.mark.parametrize(("method", "step"), [(ta.hooi, tb.hooi_step), (ta.asi, tb.asi_step)])
def test_a_sparse_tensor_takes_the_dense_steps(place, dtype, eps, method, step):
    dense = tb.gaussian(SHAPE, dtype) * (tb.gaussian(SHAPE, seed=1) > 1)
    tensor = ta.SparseTensor(np.nonzero(dense), place.put(dense[dense != 0]), SHAPE)
    start = tb.orthonormal(SHAPE, RANK, dtype)
    result = method(tensor, RANK, init=start, tol=0, max_sweeps=3)
    place.check(dense, result, RANK)
    *_, (expected, _) = tb.sweeps(tb.double(dense), start, step, 3)
    assert max(map(tb.distance, place.parts(result)[1], expected)) < 3000 * eps
    assert_allclose(place.get(result.transform(tensor)), place.get(result.core), atol=300 * eps)


def test_few_entries_complete_the_rest(place, dtype, eps, rng):
    tensor = tb.low_rank((24, 22, 20), (3, 2, 2), dtype)
    seen = rng.random(tensor.shape) < 0.2
    listed = ta.complete(np.nonzero(seen), place.put(tensor[seen]), (3, 2, 2))
    masked = ta.tucker(place.put(tensor * seen), (3, 2, 2), mask=seen)
    for result in listed, masked:
        assert result.converged
        assert_allclose(place.get(result.at(np.nonzero(~seen))), tensor[~seen], atol=200 * eps)
