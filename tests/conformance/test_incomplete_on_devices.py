"""Completion and non-negative fits on every back end, and what they ask of a device."""

import numpy as np
import pytest

import tuckeralt as ta

from .. import textbook as tb
from ..devices.meter import METER


@pytest.fixture
def meter(place, monkeypatch):
    if not place.simulated:
        pytest.skip("needs a simulated device")
    monkeypatch.setattr(METER, "capacity", METER.capacity)
    return METER


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_offsets_and_restarts_run_everywhere(place, rng, dtype):
    shape = 9, 8, 7
    tensor = tb.low_rank(shape, (1, 1, 1), dtype)
    tensor = (tensor / tensor.std() + 3 + rng.random((9, 1, 1))).astype(dtype)
    seen = rng.random(shape) < 0.7
    options = {"offsets": True, "restarts": 1, "tol": 0, "max_sweeps": 2}
    result = ta.complete(np.nonzero(seen), place.put(tensor[seen]), 1, **options)
    on_host = ta.complete(np.nonzero(seen), tensor[seen], 1, **options).to_tensor()
    assert tb.true_error(on_host, *place.parts(result)) < 1e-3
    assert tb.true_error(tensor, *place.parts(result)) < 0.2 * tensor.std() / abs(tensor.mean())


def test_non_negative_restarts_run_everywhere(place):
    tensor = np.zeros((6, 5, 4), "f4")
    tensor[[0, 1, 2, 3], [1, 0, 3, 3], [2, 1, 0, 3]] = 4, 3, 2.5, 2.5
    result = ta.non_negative_tucker(place.put(tensor), 2, restarts=1, tol=0, max_sweeps=2)
    assert tb.true_error(tensor, *place.parts(result)) ** 2 <= 12.5 / 37.5 + 1e-5


def test_rows_are_solved_by_cholesky_in_bounded_chunks(place, meter, rng, monkeypatch):
    monkeypatch.setattr("tuckeralt._completion.least_squares.SOLVER_BYTES", 25 * 4 * 8)
    tensor = tb.low_rank((60, 10, 8), (2, 2, 2))
    seen = rng.random(tensor.shape) < 0.4
    values = place.put(tensor[seen])
    used = meter.of(lambda: ta.complete(np.nonzero(seen), values, 2, tol=0, max_sweeps=1))
    assert {name for name, _ in used.solvers} <= {"cholesky", "triangular"}
    assert max(shape[0] for _, shape in used.solvers if shape[1:] == (2, 2)) == 25


def test_a_non_negative_call_takes_few_kernels(place, meter):
    array = place.put(tb.non_negative((128, 128, 128), (8, 8, 8), noise=0.01).astype("f4"))
    assert len(meter.of(lambda: ta.non_negative_tucker(array, 8)).kernels) <= 12_000


@pytest.mark.parametrize("call", [ta.tucker, ta.non_negative_tucker])
def test_a_masked_call_fits_in_four_times_the_tensor_or_is_refused(place, meter, rng, call):
    tensor = tb.non_negative((96, 96, 96), (2, 2, 2), noise=0.01).astype("f4")
    array, mask = place.put(tensor), place.put(rng.random(tensor.shape) < 0.8)
    used = meter.of(lambda: call(array, 2, mask=mask, tol=0, max_sweeps=3))
    assert tensor.nbytes + tensor.size + used.peak <= 4 * tensor.nbytes
    meter.clear()
    meter.capacity = tensor.nbytes
    with pytest.raises(MemoryError, match=r"needs about \d+kB"):
        call(array, 2, mask=mask)
    assert not meter.kernels
