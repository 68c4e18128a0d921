"""What `tuckeralt.nn` costs a device. Only PyTorch's simulated one can count it."""

import numpy as np
import pytest

import tuckeralt as ta

from .. import textbook as tb
from ..devices.meter import METER


@pytest.fixture(autouse=True)
def meter(place):
    if not (place.simulated and place.backend.name == "torch"):
        pytest.skip("needs the simulated PyTorch device")


def test_a_projection_within_a_tight_bound_stays_in_single_precision(place):
    x = tb.low_rank((1024, 24, 20), (30, 4, 4))
    x = place.put((x / x.std() + 0.005 * tb.gaussian(x.shape)).astype("f4"))
    METER.clear()
    layer = ta.nn.Projection.fit(x.split(256), error=0.012, center=False)
    assert METER.solvers == []
    assert max(METER.double_entries) < x.numel() / 20
    assert layer(x).shape == (1024, 4, 4)
    assert (layer.inverse(layer(x)) - x).norm() <= 0.012 * x.norm()


def test_the_backward_pass_of_a_batch_takes_no_solver_that_loops_over_it(place):
    tensors = np.stack([tb.low_rank((12, 10, 9), (7, 6, 6), "f4", 0.01, i) for i in range(4)])
    array = place.put(tensors).requires_grad_()
    result = ta.nn.tucker_batch(array, (7, 6, 6))
    used = METER.of(result.core.square().sum().backward)
    assert {name for name, _ in used.solvers} == {"eigh"}
    assert np.allclose(place.get(array.grad), 2 * place.get(result.to_tensor()), atol=1e-4)


def test_the_device_keeps_a_lazy_conjugate_as_cuda_does(place):
    values = tb.gaussian((3, 4), complex)
    conjugate = place.put(values).conj()
    assert conjugate.is_conj()
    assert conjugate.imag.is_neg()
    assert not conjugate.resolve_conj().is_conj()
    assert np.array_equal(place.get(conjugate), values.conj())
