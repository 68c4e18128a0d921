from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .. import textbook as tb


@pytest.fixture(autouse=True)
def running(place):
    with place.backend.running():
        yield


def adjoint(matrix):
    return matrix.conj().swapaxes(-1, -2)


def test_mode_product_in_every_layout(place, dtype, eps):
    tensor = tb.gaussian((4, 5, 6), dtype)
    for axes in permutations(range(3)):
        view = place.backend.permute(place.put(tensor), axes)
        for mode in range(3):
            matrix = tb.gaussian((3, view.shape[mode]), dtype)
            got = place.get(place.backend.mode_product(view, place.put(matrix), mode))
            assert_allclose(got, tb.times(tensor.transpose(axes), matrix, mode), atol=100 * eps)


def test_mode_product_of_many_tiny_matrices(place, dtype, eps):
    tensor, matrix = tb.gaussian((40, 50, 4, 3), dtype), tb.gaussian((2, 4), dtype)
    got = place.get(place.backend.mode_product(place.put(tensor), place.put(matrix), 2))
    assert_allclose(got, tb.times(tensor, matrix, 2), atol=100 * eps)


@pytest.mark.parametrize("mode", [1, 2, 3])
def test_mode_product_of_a_batch(place, dtype, eps, mode):
    tensors = tb.gaussian((3, 4, 5, 6), dtype)
    matrices = tb.gaussian((3, 2, tensors.shape[mode]), dtype)
    got = place.get(place.backend.mode_product(place.put(tensors), place.put(matrices), mode))
    expected = [tb.times(t, m, mode - 1) for t, m in zip(tensors, matrices, strict=True)]
    assert_allclose(got, expected, atol=100 * eps)


@pytest.mark.parametrize("widths", [(2, 5), (5, 2)])
def test_overlap_in_every_layout(place, dtype, eps, widths):
    left, right = (tb.gaussian((7, width), dtype, width) for width in widths)

    def layouts(x):
        gapped = place.put(np.repeat(x, 2, 1))[:, ::2]
        return place.put(x), place.put(x.T.copy()).swapaxes(0, 1), gapped

    for first, second in product(layouts(left), layouts(right)):
        got = place.get(place.backend.overlap(first, second))
        assert_allclose(got, adjoint(left) @ right, atol=100 * eps)


@pytest.mark.parametrize("shape", [(9, 6), (40, 3), (2, 9, 6), (270, 260)])
def test_factorisations(place, dtype, eps, shape):
    backend, matrix = place.backend, tb.gaussian(shape, dtype) / shape[-2] ** 0.5
    array, close = place.put(matrix), {"atol": 2000 * eps, "rtol": 0}
    left, values, right = map(place.get, backend.svd(array))
    assert_allclose(left * values[..., None, :] @ right, matrix, **close)
    assert_allclose(values, np.linalg.svd(matrix, compute_uv=False), **close)

    basis, triangle = map(place.get, backend.qr(array))
    assert_allclose(basis @ triangle, matrix, **close)
    assert_allclose(abs(place.get(backend.triangle(array))), abs(np.triu(triangle)), **close)

    polar = place.get(backend.polar(array))
    assert_allclose(polar @ (adjoint(right) * values[..., None, :] @ right), matrix, **close)

    gram = backend.gram(array)
    assert_allclose(place.get(gram), matrix @ adjoint(matrix), **close)
    squares, vectors = map(place.get, backend.eigh(gram, 2))
    assert_allclose(squares[..., : shape[-1]], values**2, **close)
    assert_allclose(place.get(gram) @ vectors, vectors * squares[..., None, :2], **close)
    assert_allclose(np.linalg.norm(vectors, axis=-2), 1, **close)


def test_a_long_sum_keeps_its_digits(place, dtype, eps):
    tensor = (tb.gaussian((3, 700_001), dtype) + 10).astype(dtype)
    exact = (abs(tb.double(tensor)) ** 2).sum(1)
    array = place.put(tensor)
    assert_allclose(place.get(place.backend.squared_norm(array)), exact.sum(), max(2 * eps, 1e-13))
    assert_allclose(place.get(place.backend.squared_norm(array, 1)), exact, max(2 * eps, 1e-13))
