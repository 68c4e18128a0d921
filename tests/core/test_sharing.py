"""Shared products: the passes that they save, and the memory that they take."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckeralt as ta
from tuckeralt_backends._numpy import NumpyBackend

from .. import textbook as tb


class Spy(NumpyBackend):
    """Notes the mode of each product over the whole input."""

    def watch(self, tensor):
        self.tensor, self.modes = tensor, []
        return self

    def mode_product(self, tensor, matrix, mode):
        if tensor.size == self.tensor.size:
            assert np.shares_memory(tensor, self.tensor) or tensor.size < 10**4
            self.modes.append(mode)
        return super().mode_product(tensor, matrix, mode)


def run(tensor, rank, sweeps, method=ta.hooi, **options):
    spy = Spy().watch(tensor)
    result = method(tensor, rank, init="random", tol=0, max_sweeps=sweeps, backend=spy, **options)
    assert result.passes == len(spy.modes)
    return spy.modes


@pytest.mark.parametrize("method", [ta.hooi, ta.asi])
@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("layout", "CF")
def test_m_passes_serve_m_minus_one_sweeps(method, order, layout):
    tensor = np.asarray(tb.gaussian((8,) * order), order=layout)
    assert len(run(tensor, 2, 2 * (order - 1), method)) == 2 * order


def test_the_papers_table():
    assert run(tb.gaussian((60, 55, 50)), (12, 11, 10), 4) == [2, 1, 0, 2, 1, 0]


def test_a_dear_mode_never_goes_first():
    assert 0 not in run(tb.gaussian((512, 32, 32)), (120, 12, 12), 4)


def test_a_mode_that_barely_shrinks_never_goes_first():
    assert 2 not in run(tb.gaussian((900, 800, 3)), (10, 10, 2), 4)


def test_a_mode_of_full_rank_is_skipped():
    assert set(run(tb.gaussian((9, 5, 8)), (3, 5, 3), 3)) == {0, 2}


@given(
    shape=st.lists(st.integers(3, 6), min_size=3, max_size=6),
    jacobi=st.booleans(),
    seed=st.integers(0, 99),
)
def test_no_stale_product_is_used(shape, jacobi, seed):
    rng = np.random.default_rng(seed)
    rank = [2] * (len(shape) - 1) + [min(shape[-1] - 1, int(rng.integers(1, 5)))]
    tensor, start = tb.gaussian(shape, complex, seed), tb.orthonormal(shape, rank, complex)
    order = "jacobi" if jacobi else "gauss-seidel"
    result = ta.hooi(tensor, rank, init=start, order=order, tol=0, max_sweeps=5)
    expected = [
        tb.objective(tensor, f) for f, _ in tb.sweeps(tensor, start, tb.hooi_step, 5, jacobi)
    ]
    np.testing.assert_allclose(result.history.objective, expected, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "layout"), [("f8", "C"), ("c16", "F"), ("f4", "F")])
def test_the_default_call_takes_little_memory(dtype, layout):
    tensor = ta.datasets.random_tucker((300, 280, 260), (6, 5, 4), 2**-6, dtype=dtype)[0]
    tensor = tensor.T if layout == "F" else tensor
    assert tb.peak_bytes(lambda: ta.tucker(tensor, 5)) < 0.15 * tensor.nbytes


def test_the_random_model_needs_no_second_copy():
    assert (
        tb.peak_bytes(lambda: ta.datasets.random_tucker((200, 200, 200), 5, 0.1))
        < 1.15 * 8 * 200**3
    )


@pytest.mark.parametrize(
    ("shape", "rank", "modes"),
    [
        ((4, 300, 300), [2], [0]),
        ((30, 200, 300), [4], [1]),
        ((200_000, 4, 5), [3, 2, 2], [0, 1, 2]),
        ((4, 200_000, 5), [3], [1]),
    ],
)
@pytest.mark.parametrize("method", [ta.tucker, ta.hosvd])
def test_memory_is_in_proportion_to_the_tensor(shape, rank, modes, method):
    full = [rank[modes.index(m)] if m in modes else min(n, 6) for m, n in enumerate(shape)]
    tensor, results = tb.low_rank(shape, full, noise=1e-4), []
    assert (
        tb.peak_bytes(lambda: results.append(method(tensor, rank, modes=modes))) < 5 * tensor.nbytes
    )
    best = tb.top(tb.unfold(tensor, modes[0]), rank[0])
    assert tb.distance(results[0].factors[0], best) < (1e-10 if len(modes) == 1 else 0.05)
