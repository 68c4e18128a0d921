"""Inputs that are easy to get wrong."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta

from .. import textbook as tb

SHAPE = 6, 7, 8
METHODS = [ta.tucker, ta.hooi, ta.asi, ta.hosvd]


@pytest.mark.parametrize("method", METHODS)
def test_ranks_beyond_the_datas(place, dtype, eps, method):
    exact = [
        (np.zeros(SHAPE, dtype), 3),
        (np.ones(SHAPE, dtype), 3),
        (tb.low_rank(SHAPE, (2, 3, 4), dtype), 5),
    ]
    for tensor, rank in exact:
        result = method(place.put(tensor), rank)
        assert place.check(tensor, result, [rank] * 3) < 30 * eps
        assert result.converged
    tensor = tb.gaussian(SHAPE, dtype)
    result = method(place.put(tensor), (5, 2, 2))
    place.check(tensor, result, (5, 2, 2))
    assert result.converged


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_gives_the_truncated_svd(place, dtype, eps, method):
    matrix = tb.gaussian((9, 6), dtype)
    result = method(place.put(matrix), 3)
    values = np.linalg.svd(matrix, compute_uv=False)
    assert_allclose(abs(place.get(result.core)), np.diag(values[:3]), atol=300 * eps)


def test_rounding_does_not_keep_a_run_going(place, dtype):
    for seed in range(12):
        tensor = tb.low_rank((10, 1, 2, 4), (4, 1, 2, 3), dtype, 0.3**seed, seed)
        assert ta.tucker(place.put(tensor), (2, 1, 2, 2 + seed % 2)).sweeps < 100


def test_extreme_scales(place, dtype, eps):
    tensor = tb.low_rank(SHAPE, (2, 3, 4), dtype, 0.1)
    plain = ta.tucker(place.put(tensor), (2, 3, 4))
    for scale in (1e20, 1e-25, 1e9, 1e-9) if eps > 1e-10 else (1e200, 1e-200, 1e70, 1e-70):
        result = ta.tucker(place.put(tensor * scale), (2, 3, 4))
        assert place.check(tensor * scale, result) == pytest.approx(plain.relative_error, 1e-5)
        if 1e-100 < scale < 1e100:
            assert result.history.objective[-1] / scale**2 == pytest.approx(
                plain.history.objective[-1], 1e-5
            )


def test_a_tiny_error_is_reported_truly(place, double):
    tensor = tb.low_rank(SHAPE, (2, 3, 4), double, 1e-10)
    result = ta.tucker(place.put(tensor), (2, 3, 4))
    assert result.relative_error == pytest.approx(place.check(tensor, result), rel=1e-4, abs=0)


@pytest.mark.parametrize("method", [*METHODS, lambda *a: ta.hooi(*a, init="random")])
def test_a_spectrum_below_the_reach_of_gram_matrices(place, method):
    tensor = tb.hilbert(60)
    assert 1.3e-12 < place.check(tensor, method(place.put(tensor), 14)) < 1.5e-12


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_large_mean_in_single_precision(place, method):
    tensor = (1e3 + tb.low_rank((20, 21, 22), (3, 3, 3), noise=0.02) * 10).astype(np.float32)
    best = ta.hooi(tb.double(tensor), 4, solver="svd", tol=0, max_sweeps=20).relative_error
    assert place.check(tensor, method(place.put(tensor), 4)) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("given_as", "becomes"), [("uint8", "f8"), ("bool", "f8"), ("int32", "f8"), ("float16", "f4")]
)
def test_promotion(place, rng, given_as, becomes):
    image = (rng.integers(0, 256, (16, 16, 3)) * (rng.random((16, 16, 3)) < 0.5)).astype(given_as)
    result, expected = (ta.tucker(place.put(x), (4, 4, 2)) for x in (image, image.astype(becomes)))
    assert place.get(result.core).dtype == becomes
    assert_array_equal(place.get(result.core), place.get(expected.core))


@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "NaN.*mask="), (np.inf, "infinity"), (-np.inf, "infinity")]
)
def test_values_that_are_not_finite(place, dtype, value, words):
    tensor = tb.gaussian(SHAPE, dtype)
    tensor[3, 4, 5] = value
    with pytest.raises(ValueError, match=words):
        ta.tucker(place.put(tensor), 2)


def test_odd_host_arrays_match_a_clean_copy(place, double):
    tensor = tb.low_rank((12, 7, 8), (2, 3, 4), double, 0.05)
    frozen = tensor.copy()
    frozen.flags.writeable = False
    records = np.zeros(tensor.shape, [("flag", "u1"), ("value", double)])
    records["value"] = tensor
    for odd in [
        frozen,
        tensor.astype(double.newbyteorder(">")),
        tensor[::2],
        tensor[::-1, :, ::-1],
        np.broadcast_to(tensor[:1], tensor.shape),
        np.asfortranarray(tensor),
        records["value"],
    ]:
        result, clean = ta.tucker(odd, (1, 2, 2), **place.options), np.array(odd.tolist())
        assert_allclose(
            place.get(result.to_tensor()), ta.tucker(clean, (1, 2, 2)).to_tensor(), atol=1e-10
        )


@st.composite
def problems(draw):
    shape = draw(st.lists(st.integers(1, 6), min_size=2, max_size=5))
    modes = draw(st.permutations(range(len(shape))))[: draw(st.integers(1, len(shape)))]
    dtype = draw(st.sampled_from(["f4", "f8", "c8", "c16"]))
    axes = draw(st.permutations(range(len(shape))))
    stored = tb.gaussian([shape[a] for a in axes], dtype, draw(st.integers(0, 999)))
    tensor = stored.transpose(np.argsort(axes)) * 10.0 ** draw(st.integers(-25, 25))
    return tensor, modes, [draw(st.integers(1, shape[mode])) for mode in modes]


@given(
    problem=problems(),
    method=st.sampled_from(METHODS[:3]),
    init=st.sampled_from(["auto", "st-hosvd", "random"]),
)
def test_properties(place, problem, method, init):
    tensor, modes, rank = problem
    array, options = (
        place.put(tensor.copy("K")),
        {"modes": modes, "init": init, "tol": 0, "max_sweeps": 3},
    )
    result = method(array, rank, **options)
    error, eps = place.check(tensor, result, rank), float(np.finfo(tensor.dtype).eps)
    assert_array_equal(place.get(array), tensor)
    assert np.all(np.diff(result.history.objective) >= -50 * eps * result.history.objective[-1])
    share = result.history.objective[-1] / np.linalg.norm(tb.double(tensor)) ** 2
    assert share == pytest.approx(1 - error**2, abs=100 * eps)
    core_size = np.prod(result.core.shape)
    if all(k * k <= core_size for k in rank):  # else some columns are arbitrary
        on_host = method(np.ascontiguousarray(tensor), rank, **options)
        assert error == pytest.approx(on_host.relative_error, abs=eps**0.5)
