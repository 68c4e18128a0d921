"""What a whole call costs a device, in single precision. Only a simulated one can count it."""

from functools import cache

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt_backends import get_backend

from .. import textbook as tb
from ..devices.meter import METER


@pytest.fixture(autouse=True)
def meter(place, monkeypatch):
    if not place.simulated:
        pytest.skip("needs a simulated device")
    monkeypatch.setattr(METER, "capacity", METER.capacity)


@cache
def parts(side):
    """A tensor of rank 16 and one of noise, whose entries have about unit size."""
    core, factors = tb.gaussian((16,) * 3, "f4"), tb.orthonormal((side,) * 3, (16,) * 3, "f4")
    model = np.ascontiguousarray(tb.expand(core * (side / 16) ** 1.5, factors))
    return model, np.random.default_rng(1).standard_normal(model.shape, "f4")


def counted(place, side, noise, share_free=None, **options):
    """The meter of a call that has found the rank and the noise, and its peak in tensors."""
    model, draw = parts(side)
    array, results = place.put(model + noise * draw), []
    METER.capacity = int(share_free * model.nbytes) if share_free else METER.capacity
    used = METER.of(lambda: results.append(ta.tucker(array, **options)))
    assert results[0].rank == (16, 16, 16)
    assert results[0].relative_error == pytest.approx(noise, 0.02)
    assert used.solvers == []
    assert max(used.double_entries) < model.size / 20
    return used, 1 + used.peak / model.nbytes


def test_at_a_rank(place):
    used, peak = counted(place, 256, 0.02, rank=16)
    assert len(used.kernels) <= 250
    assert len(used.reads) <= 25
    assert peak <= 1.3


@pytest.mark.parametrize("noise", [0.01, 0.02])
def test_within_a_bound(place, noise):
    """The larger noise is above one mode's share of the bound."""
    used, peak = counted(place, 256, noise, error=0.03)
    assert len(used.kernels) <= 400
    assert len(used.reads) <= 25
    assert peak <= 1.3


@pytest.mark.parametrize("error", [1e-2, 1e-3, 1e-4])
def test_a_smooth_tensor_within_a_bound(place, error):
    i, j, k = np.ogrid[1:241, 1:241, 1:241]
    array, results = place.put((1 / (i + j + k)).astype("f4")), []
    used = METER.of(lambda: results.append(ta.tucker(array, error=error)))
    assert error / 5 < results[0].relative_error <= error
    assert (len(used.kernels) <= 400, len(used.reads) <= 25, used.solvers) == (True, True, [])


@pytest.mark.parametrize("error", [0.05, 0.02])
def test_singular_values_that_fall_as_a_power_within_a_bound(place, error):
    array, results = place.put(power_law()), []
    used = METER.of(lambda: results.append(ta.tucker(array, error=error)))
    assert 0.9 * error < results[0].relative_error <= error
    assert (len(used.kernels) <= 400, len(used.reads) <= 25, used.solvers) == (True, True, [])


@cache
def power_law():
    return np.ascontiguousarray(tb.decaying((240, 240, 240), 1.0), "f4")


def test_a_search_on_a_nearly_full_device_makes_do_with_what_is_free(place):
    assert counted(place, 192, 0.02, share_free=0.3, error=0.03)[1] <= 1.3


def test_a_device_that_is_named_without_its_index_is_the_tensors_own(place):
    """Otherwise a tensor that fills the device would get no budget."""
    kind = place.backend.device.partition(":")[0]
    assert get_backend(place.backend.name, kind).device.startswith(f"{kind}:")
