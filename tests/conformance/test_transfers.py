"""What crosses to and from a device. Only a simulated one can count it."""

import numpy as np
import pytest

import tuckeralt as ta

from .. import textbook as tb
from ..devices.meter import METER

SHAPE, RANK = (40, 36, 32), (4, 3, 2)


@pytest.fixture(autouse=True)
def meter(place, monkeypatch):
    if not place.simulated:
        pytest.skip("needs a simulated device")
    monkeypatch.setattr(METER, "capacity", METER.capacity)
    METER.clear()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ta.tucker, {}),
        (ta.tucker, {"mask": tb.gaussian(SHAPE) < 1}),
        (ta.hooi, {"solver": "svd", "align": True}),
        (ta.hooi, {"solver": "iterative", "order": "jacobi"}),
        (ta.asi, {"accelerate": "locg", "basis": "qr"}),
    ],
)
def test_scalars_come_back_once_a_sweep_and_the_tensor_never(place, method, options):
    array, reads = place.put(tb.low_rank(SHAPE, RANK, complex, 0.01)), []
    for sweeps in 2, 5:
        METER.clear()
        method(array, RANK, tol=0, max_sweeps=sweeps, **options)
        reads.append(len(METER.reads))
        assert max(METER.reads) <= max(SHAPE)
    assert reads[1] - reads[0] == 3


def test_a_tensor_too_large_for_the_device_is_streamed(place):
    tensor = tb.low_rank((100, 90, 80), RANK, noise=0.002)
    METER.capacity = tensor.nbytes * 2 // 3
    result = ta.tucker(tensor, RANK, **place.options)
    assert max(METER.uploads) < tensor.size / 10
    assert place.check(tensor, result) == pytest.approx(ta.tucker(tensor, RANK).relative_error)


def test_running_out_of_memory_points_to_streaming(place):
    array = place.put(np.ones(SHAPE))
    METER.capacity = 1000
    with pytest.raises(MemoryError, match=r"memory='2GB'.*large-tensors"):
        ta.tucker(array, RANK)
