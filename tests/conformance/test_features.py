"""Error bounds, partial decompositions, masks, batches and streaming."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta

from .. import textbook as tb

SHAPE, RANK = (12, 11, 10), (4, 3, 2)


@pytest.mark.parametrize("method", [ta.tucker, ta.hosvd])
def test_an_error_bound_holds(place, dtype, eps, method):
    phase = np.exp(1j * np.arange(24)) if dtype.kind == "c" else 1
    tensor = (tb.hilbert(24) * phase).astype(dtype)
    for bound in 0.3, 1e-2, eps**0.5, 100 * eps:
        result = method(place.put(tensor), error=bound)
        assert max(place.check(tensor, result), result.relative_error) <= bound
        assert max(result.rank) < 18


def test_a_partial_decomposition_transforms_new_samples(place, dtype, eps):
    tensor, new = tb.low_rank(SHAPE, RANK, dtype, 0.05), tb.gaussian((12, 5, 10), dtype)
    result = ta.tucker(place.put(tensor), (2, 4), modes=(-1, 0))
    place.check(tensor, result, (2, 4))
    (core, factors), close = place.parts(result), {"atol": 100 * eps}
    assert (result.modes, core.shape) == ((2, 0), (4, 11, 2))
    assert result.compression_ratio == tensor.size / (88 + 20 + 48)
    assert_allclose(place.get(result.transform(place.put(tensor))), core, **close)
    small = result.transform(new)
    assert_allclose(
        place.get(small), tb.expand(new, [f.conj().T for f in factors], (2, 0)), **close
    )
    assert_allclose(
        place.get(result.inverse_transform(small)),
        tb.expand(place.get(small), factors, (2, 0)),
        **close,
    )
    whole = tb.expand(core, factors, (2, 0))
    for region in [
        np.s_[...],
        np.s_[3],
        np.s_[2:9:3, -1],
        np.s_[::-1, ::-2, 5],
        np.s_[..., 4:2],
        np.s_[1, 2, 3],
    ]:
        part = place.get(result.to_tensor(region))
        assert part.shape == whole[region].shape
        assert_allclose(part, whole[region], **close)


def test_fixed_factors_stay(place, dtype, eps):
    tensor, start = tb.low_rank(SHAPE, RANK, dtype, 0.05), tb.orthonormal(SHAPE, RANK, dtype)
    for fixed in [0], [0, 2], [0, 1, 2]:
        result = ta.tucker(place.put(tensor), RANK, init=start, fixed=fixed, tol=100 * eps)
        place.check(tensor, result, RANK)
        factors = place.parts(result)[1]
        for mode in range(3):
            if mode in fixed:
                assert_array_equal(factors[mode], start[mode])
            else:
                best = tb.top(tb.c_matrix(tensor, factors, mode), RANK[mode])
                assert tb.distance(factors[mode], best) < 1e4 * eps
        assert result.passes <= 1


def test_missing_values_are_recovered(place, dtype, eps, rng):
    tensor, mask = tb.low_rank(SHAPE, RANK, dtype), rng.random(SHAPE) > 0.2
    result, other = (
        ta.tucker(place.put(np.where(mask, tensor, junk).astype(dtype)), RANK, mask=place.put(mask))
        for junk in (np.nan, 1e30)
    )
    assert result.converged
    assert tb.true_error(tensor, *place.parts(result)) < 1e-5
    assert_array_equal(place.get(result.core), place.get(other.core))
    assert np.all(np.diff(result.history.objective) >= -10 * eps * result.history.objective[-1])


@pytest.mark.parametrize("target", [{"rank": RANK}, {"error": 0.1}])
def test_the_error_is_over_the_observed_entries(place, double, rng, target):
    tensor, mask = tb.low_rank(SHAPE, RANK, double, 0.003), rng.random(SHAPE) > 0.2
    result = ta.tucker(np.ma.masked_array(tensor, ~mask), **target, **place.options)
    error = np.linalg.norm((tensor - place.get(result.to_tensor()))[mask]) / np.linalg.norm(
        tensor[mask]
    )
    assert result.relative_error == pytest.approx(error)
    assert error < 0.1
    assert result.rank == RANK


@pytest.mark.parametrize("method", ["hooi", "asi"])
def test_a_batch_matches_its_items(place, dtype, eps, method):
    items = [
        tb.low_rank(SHAPE, RANK, dtype, noise, seed)
        for seed, noise in enumerate([0.01, 0.1, 0.2, 0])
    ]
    tensors = np.stack([*items, 0 * items[0], 1e25 * items[1], 1e-25 * items[1]])
    batch = ta.tucker_batch(place.put(tensors), RANK, method=method)
    assert (len(batch), tuple(batch.core.shape)) == (7, (7, *RANK))
    assert batch.converged.all()
    assert batch.sweeps[4] == 1 < batch.sweeps[2]
    for tensor, item in zip(tensors, batch, strict=True):
        alone = getattr(ta, method)(tensor, RANK, init="hosvd", tol=0, max_sweeps=item.sweeps)
        assert place.check(tensor, item, RANK) == pytest.approx(alone.relative_error, abs=100 * eps)
        assert_allclose(item.history.objective, alone.history.objective, rtol=100 * eps)


@pytest.mark.parametrize("method", [ta.tucker, ta.asi, ta.hosvd])
def test_a_host_array_streams_through_the_back_end(place, dtype, eps, method):
    tensor = tb.low_rank((40, 36, 32), RANK, dtype, 0.01)
    sweeps = {} if method is ta.hosvd else {"init": "hosvd", "tol": 0, "max_sweeps": 2}
    result = method(tensor, RANK, memory=tensor.nbytes * 19 // 20, **sweeps, **place.options)
    whole = method(tensor, RANK, **sweeps)
    assert place.check(tensor, result) == pytest.approx(whole.relative_error, 100 * eps)
    assert_allclose(result.history.objective, whole.history.objective, 100 * eps)


def test_saving_and_loading(place, dtype, tmp_path):
    result = ta.tucker(place.put(tb.low_rank(SHAPE, RANK, dtype, 0.1)), (2, 4), modes=(2, 0))
    result.save(tmp_path / "result.npz")
    again = ta.load(tmp_path / "result.npz", **place.options)
    assert (repr(again), again.history, again.passes) == (
        repr(result),
        result.history,
        result.passes,
    )
    assert_array_equal(place.get(again.to_tensor()), place.get(result.to_tensor()))
