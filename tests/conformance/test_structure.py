"""Structured tensors, on which plain sweeps stop at bad points and solvers can fail."""

import numpy as np
import pytest
from hypothesis import given, settings

import tuckeralt as ta

from .. import structured
from .. import textbook as tb


def three_entries():
    tensor = np.zeros((3, 3, 3))
    tensor[0, 2, 0], tensor[2, 0, 1], tensor[2, 2, 2] = 7, 8, 5
    return tensor


def ones_on_the_diagonal():
    tensor = np.zeros((3, 4, 5))
    tensor[range(3), range(3), range(3)] = 1
    return tensor


@pytest.mark.parametrize(
    ("tensor", "rank", "right"),
    [
        (three_entries(), 1, 0.73228),
        (ones_on_the_diagonal(), 2, 0.57735),
        (np.indices((4, 4, 4)).sum(0) % 2, 1, 0.70711),
    ],
)
def test_known_traps_are_left(place, dtype, tensor, rank, right):
    tensor, wanted = tensor.astype(dtype), pytest.approx(right, abs=2e-5)
    assert place.check(tensor, ta.tucker(place.put(tensor), rank)) == wanted
    bounded = ta.tucker(place.put(tensor), error=right + 1e-3)
    assert place.check(tensor, bounded) == wanted
    other = tb.low_rank(tensor.shape, (rank,) * 3, dtype, 0.01)
    batch = ta.tucker_batch(place.put(np.stack([other, tensor, 1e-30 * tensor])), rank)
    assert [place.check(tensor, batch[1]), batch.relative_error[2]] == [wanted] * 2
    assert batch[1].history.objective[-1] == pytest.approx((1 - right**2) * np.sum(tensor**2), 1e-3)
    assert batch.sweeps.tolist() == [item.sweeps for item in batch]


def after_a_push(place, exact, result):
    """The squared error that textbook sweeps reach from near a result."""
    near = [f + 1e-3 * tb.gaussian(f.shape, f.dtype) for f in place.parts(result)[1]]
    *_, (pushed, _) = tb.sweeps(exact, [np.linalg.qr(f)[0] for f in near], tb.hooi_step, 60)
    return 1 - tb.objective(exact, pushed) / np.linalg.norm(exact) ** 2


def test_a_saddle_is_left_in_any_basis(place):
    """A rotation hides the zeros from the factors."""
    rng, exact = np.random.default_rng(0), 1.0 * (np.indices((3, 3, 3)).sum(0) == 2)
    for _ in range(8):
        tensor = tb.expand(exact, [np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in (7, 4, 8)])
        array = place.put(tensor)
        for result in ta.tucker(array, 2), ta.tucker_batch(array[None], 2)[0]:
            assert result.relative_error**2 <= after_a_push(place, tensor, result) + 1e-3


def test_real_numbers_in_a_complex_tensor_get_complex_factors(place):
    """Re(v ⊗ v ⊗ v) for v = (1, i) keeps a quarter with real vectors, and half with v itself."""
    v = np.array([1, 1j])
    exact = np.einsum("i,j,k", v, v, v).real
    tensor = tb.expand(exact, tb.orthonormal((5, 4, 3), (2,) * 3)) + 1e-2 * tb.gaussian((5, 4, 3))
    assert ta.tucker(place.put(tensor), 1).relative_error == pytest.approx(0.75**0.5, abs=0.01)
    assert ta.tucker(place.put(tensor + 0j), 1).relative_error == pytest.approx(0.5**0.5, abs=0.01)


@settings(max_examples=25)
@given(problem=structured.problems())
def test_no_entry_and_no_small_push_does_better(place, problem):
    tensor, rank = problem
    result = ta.tucker(place.put(tensor), rank)
    error, exact = place.check(tensor, result), tb.double(tensor)
    exact /= abs(exact).max() or 1
    if energy := np.linalg.norm(exact) ** 2:
        assert error**2 <= 1 - 1 / energy + 1e-5
        assert error**2 <= after_a_push(place, exact, result) + 1e-3


@pytest.mark.parametrize("method", [ta.tucker, ta.hooi, ta.asi, ta.hosvd])
def test_entries_near_the_underflow_break_no_solver(place, dtype, eps, method):
    stretch = 1 if eps > 1e-10 else 2.85
    x, y = stretch * np.linspace(-8, 8, 100), stretch * np.linspace(-6, 6, 14)
    tensor = np.exp(-(x[:, None, None] ** 2) - y[:, None] ** 2 - y**2).astype(dtype)
    assert place.check(tensor, method(place.put(tensor), 4)) < 50 * eps
