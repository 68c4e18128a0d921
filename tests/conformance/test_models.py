"""Arithmetic on models, and a model that grows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb

SHAPE = 12, 10, 9


def test_arithmetic(place, dtype, eps):
    a = ta.tucker(place.put(tb.gaussian(SHAPE, dtype)), (3, 4, 2))
    b = ta.tucker(place.put(tb.gaussian(SHAPE, dtype, 1)), {2: 3, 1: 2})
    x, y, matrix = place.get(a.to_tensor()), place.get(b.to_tensor()), tb.gaussian((5, 10), dtype)
    for model, dense in (
        (a - 2 * b + 1, x - 2 * y + 1),
        (a.times(place.put(matrix), 1), tb.times(x, matrix, 1)),
        (b.mean(0), y.mean(0)),
        (a.select(np.s_[::-2, 3, [4, 1]]), x[::-2, 3][:, [4, 1]]),
        (ta.concatenate([a, b], 0), np.concatenate([x, y])),
        (ta.tucker(a + a, error=1e-4), 2 * x),
        (ta.hosvd(b, (12, 2, 5)), y),
        (a.aligned_to(ta.hosvd(y, a.rank)), x),
        (ta.TuckerResult.from_factors(*a), x),
    ):
        assert place.get(model.core).dtype == dtype
        assert_allclose(place.get(model.to_tensor()), dense, atol=300 * eps)
    assert a.norm() == pytest.approx(np.linalg.norm(x), 100 * eps)
    for other in b, place.put(y):
        assert a.inner(other) == pytest.approx(np.vdot(x, y), abs=1e3 * eps)


def test_a_growing_model(place, dtype, tmp_path):
    tensor, grower = tb.decaying((30, 12, 10), 1.5, dtype), ta.Incremental(0.05)
    for start in 0, 10, 20:
        grower.save(tmp_path / "state")
        grower = ta.Incremental.load(tmp_path / "state")
        grower.add(place.put(tensor[start : start + 10]))
    result = grower.result()
    assert tb.true_error(tensor, *place.parts(result)) <= result.relative_error <= 0.05
