"""Shapes that a GPU's libraries refuse, or are slow on."""

import pytest
from numpy.testing import assert_allclose

from .. import textbook as tb


@pytest.fixture
def backend(place):
    if place.backend.device == "cpu":
        pytest.skip("needs a device")
    with place.backend.running():
        yield place.backend


@pytest.mark.parametrize("colours", [2, 3])
def test_a_short_last_mode_is_folded_into_its_neighbour(place, backend, monkeypatch, colours):
    tensor, matrix = tb.gaussian((9, 8, 7, colours), complex), tb.gaussian((4, 7), complex, 1)
    stacks, product = [], type(backend).stack_product

    def noting(self, stack, matrix):
        stacks.append(tuple(stack.shape))
        return product(self, stack, matrix)

    monkeypatch.setattr(type(backend), "stack_product", noting)
    found = backend.mode_product(place.put(tensor), place.put(matrix), 2)
    assert_allclose(place.get(found), tb.times(tensor, matrix, 2))
    assert stacks[-1] == (72, 7 * colours, 1)


def test_a_batched_triangular_solve_takes_its_columns_in_parts(place, backend, monkeypatch):
    matrices = tb.gaussian((3, 50, 4), complex)
    whole = place.get(backend._cholesky_qr(place.put(matrices))[0])
    monkeypatch.setattr("tuckeralt_backends._accelerator.SOLVED_COLUMNS", 16)
    basis = place.get(backend._cholesky_qr(place.put(matrices))[0])
    assert_allclose(basis, whole)
    assert_allclose(basis @ (basis.conj().mT @ matrices), matrices)


def test_a_side_beyond_32_bits_is_multiplied_in_parts(place, backend, monkeypatch):
    if backend.name == "cupy":
        monkeypatch.setattr("tuckeralt_backends._cupy.LONGEST_SIDE", 64)
    tensor, long = tb.gaussian((10, 3, 11, 7), complex), tb.gaussian((70, 3), complex)
    for mode, size in enumerate(tensor.shape):
        matrix = tb.gaussian((2, size), complex)
        found = backend.mode_product(place.put(tensor), place.put(matrix), mode)
        assert_allclose(place.get(found), tb.times(tensor, matrix, mode))
    assert_allclose(place.get(backend.overlap(*map(place.put, [long, long]))), long.conj().T @ long)
    assert_allclose(place.get(backend.matmul(*map(place.put, [long, long.T]))), long @ long.T)
