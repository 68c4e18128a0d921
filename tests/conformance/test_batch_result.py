"""A batch's approximation, and its working precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb


@pytest.mark.parametrize(("rank", "modes"), [((2, 3, 4), None), ((3, 2), (-1, 0))])
def test_to_tensor_expands_every_item(place, dtype, eps, rank, modes):
    result = ta.tucker_batch(place.put(tb.gaussian((3, 5, 6, 4), dtype)), rank, modes=modes)
    expected = [tb.expand(*place.parts(item), item.modes) for item in result]
    found = place.get(result.to_tensor())
    assert found.dtype == dtype
    assert_allclose(found, expected, atol=100 * eps)


def test_dtype_sets_the_precision_of_a_batch(place):
    tensors = tb.gaussian((3, 5, 6, 4))
    result = ta.tucker_batch(place.put(tensors), 3, dtype="float32")
    assert place.get(result.core).dtype == np.float32
    assert_allclose(result.relative_error, ta.tucker_batch(tensors, 3).relative_error, 1e-3)


@pytest.mark.parametrize(
    "options", [{"error": 0.05}, {"rank": "auto"}, {"rank": "auto", "tol": 1e-4}]
)
def test_items_with_their_own_ranks(place, dtype, options, tmp_path):
    ranks = [(2, 2, 2), (1, 1, 1), (3, 2, 3)]
    tensors = np.stack([tb.low_rank((10, 9, 12), rank, dtype, seed=1) for rank in ranks])
    tensors += 1e-3 * tensors.std() * tb.gaussian(tensors.shape, dtype) / tb.gaussian(999).std()
    batch = ta.tucker_batch(place.put(tensors), **options)
    batch[::-1].save(tmp_path / "x")
    again = ta.tucker_batch(place.put(tensors), init=batch).aligned_to(batch)
    for each in batch, again, ta.load(tmp_path / "x", **place.options)[[2, 1, 0]]:
        assert "error" in options or each.ranks.tolist() == [*map(list, ranks)]
        for tensor, item in zip(tensors, each, strict=True):
            assert place.check(tensor, item) <= 0.05
