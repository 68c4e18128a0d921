"""Fitting a projection where the back end is PyTorch."""

import pytest

import tuckeralt as ta

from .. import textbook as tb
from ..devices.meter import METER


@pytest.mark.parametrize("target", [{"rank": 4}, {"error": 0.1}], ids=str)
def test_single_precision_data_causes_little_work_in_double(place, target):
    if place.backend.name != "torch":
        pytest.skip("a projection is a PyTorch layer")
    x = tb.low_rank((1024, 24, 20), (30, 4, 4), "f8")
    x = (x / x.std() + 0.01 * tb.gaussian(x.shape)).astype("f4")
    batches = [x[first : first + 64] for first in range(0, len(x), 64)]
    METER.clear()
    layer = ta.nn.Projection.fit(batches, device=place.backend.device, **target)
    assert max(METER.double_entries, default=0) < x.size / 8
    factors, centred = [place.get(factor) for factor in layer.factors], x - place.get(layer.mean)
    core = factors[0].T @ centred @ factors[1]
    best = ta.hooi(centred, core.shape[1:], modes=(1, 2)).relative_error
    assert tb.true_error(centred, core, factors, (1, 2)) == pytest.approx(best, 1e-3)
