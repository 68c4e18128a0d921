"""Whether a stationary point is a maximum."""

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt.diagnostics import check

from .. import textbook as tb


def test_a_saddle_that_passes_the_other_checks():
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 0], tensor[0, 1, 1], tensor[1, 0, 1], tensor[1, 1, 0] = 1, 0.8, 0.8, 0.8
    saddle = ta.diagnostics.check(tensor, [np.eye(2, 1)] * 3)
    assert (saddle.stationary, all(saddle.top.values()), saddle.local_maximum) == (
        True,
        True,
        False,
    )
    assert saddle.curvature == pytest.approx(0.6)
    assert "saddle" in str(saddle)
    best = ta.tucker(tensor, 1, tol=1e-10)
    assert best.core.item() ** 2 == pytest.approx(1.46286, 1e-5)
    assert ta.diagnostics.check(tensor, best).local_maximum


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("noise", [0, 0.05, 5])
@pytest.mark.parametrize(("rank", "modes"), [(2, None), (4, None), (2, (0, 2)), (2, 1)])
def test_what_hooi_finds_is_a_local_maximum(dtype, noise, rank, modes):
    tensor = tb.low_rank((9, 8, 7), (3, 3, 3), dtype, noise)
    assert ta.diagnostics.check(tensor, ta.hooi(tensor, rank, modes=modes)).local_maximum


def test_idle_columns_do_not_make_a_saddle_point():
    tensor = np.random.default_rng(0).standard_normal((20, 18, 16))
    verdict = check(tensor, ta.hooi(tensor, (5, 2, 2)))
    assert verdict.local_maximum
    assert verdict.unique == {0: False, 1: True, 2: True}
