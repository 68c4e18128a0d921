from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tuckeralt._base.linalg import left_singular
from tuckeralt._base.pattern import Pattern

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


@pytest.mark.parametrize("index", [2, -1, np.s_[1:3], np.s_[:, 2:, 1:2], np.s_[:, :], [3, 0]])
def test_adding_at_an_index(place, index):
    array = tb.gaussian((4, 5, 3))
    values, expected = tb.gaussian(array[index].shape, seed=1), array.copy()
    expected[index] += values
    index = place.put(np.array(index)) if isinstance(index, list) else index
    got = place.backend.added_at(place.put(array), index, place.put(values))
    assert_allclose(place.get(got), expected)


@pytest.mark.parametrize("lead", [(), (3,)])
def test_solving_with_a_definite_matrix(place, dtype, eps, lead):
    tall, right = tb.gaussian((*lead, 20, 4), dtype), tb.gaussian((*lead, 4, 2), dtype, 1)
    matrix = adjoint(tall) @ tall
    got = place.backend.solve_definite(place.put(matrix), place.put(right))
    assert_allclose(matrix @ place.get(got), right, atol=100 * eps)


@pytest.mark.parametrize("columns", [[0, 3, 1, 2, 4], [3, 0, 1, 1, 4]], ids=["sorted", "repeated"])
@pytest.mark.parametrize(("count", "width"), [(1, 3), (2, 3), (4, 2)])
def test_sparse_products(place, dtype, eps, columns, count, width):
    rows, starts = [0, 0, 2, 2, 2], np.array([0, 2, 2, 5, 5])
    weights, dense = tb.gaussian((5, count), dtype), tb.gaussian((6, width), dtype, 1)
    expected = np.zeros((4, count, width), dtype)
    np.add.at(expected, rows, weights[:, :, None] * dense[columns][:, None])
    pattern = Pattern(starts, np.array(columns))
    got = place.backend.sparse_product(pattern, place.put(weights), place.put(dense))
    assert_allclose(place.get(got), expected, atol=20 * eps)


def test_singular_vectors_of_a_batch_keep_a_graded_items_digits(place, dtype, eps):
    values = np.array([[1, 0.5, 0.2], [1, eps**0.4, eps**0.7], [0, 0, 0]])
    left, right = tb.orthonormal((3, 9), (3, 3), dtype)
    matrices = (left * values[:, None, :] @ adjoint(right)).astype(dtype)
    vectors, got = map(place.get, left_singular(place.backend, place.put(matrices)))
    assert_allclose(got, values, atol=20 * eps)
    assert_allclose(np.linalg.norm(adjoint(vectors) @ matrices, axis=-1), values, atol=20 * eps)
