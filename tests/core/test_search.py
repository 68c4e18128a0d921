"""Restarts, and what the look for traps costs."""

import numpy as np
import pytest

import tuckeralt as ta

from .. import textbook as tb

COUNTS = np.random.default_rng(0).poisson(0.002, (30, 30, 30))


def test_restarts_are_seeded_and_never_worse():
    errors = [ta.tucker(COUNTS, 3, restarts=n).relative_error for n in (0, 1, 4, 8, 8)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-2] == errors[-1] <= 0.9310


@pytest.mark.parametrize(
    "options", [{"mask": tb.gaussian((9, 8, 7)) < 1}, {"modes": (0, 2)}, {"memory": "1MB"}]
)
def test_restarts_go_with_the_other_options(options):
    tensor = tb.gaussian((9, 8, 7), complex, 5)
    plain, best = (ta.tucker(tensor, 2, restarts=n, **options) for n in (0, 5))
    misfit = (tensor - best.to_tensor()) * options.get("mask", 1)
    true = np.linalg.norm(misfit) / np.linalg.norm(tensor * options.get("mask", 1))
    assert best.relative_error == pytest.approx(true)
    assert best.relative_error <= plain.relative_error


@pytest.mark.parametrize("noise", [1e-4, 0.01, 0.3, 10])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_ordinary_data_is_run_once(noise, dtype):
    tensor, sweeps = tb.low_rank((20, 18, 16), (4, 3, 3), dtype, noise), []
    tensor[:3] = 0  # an empty border is no structure
    assert ta.tucker(tensor, 3, callback=sweeps.append).sweeps == len(sweeps)


def test_the_papers_methods_keep_their_steps():
    assert ta.hooi(np.indices((4, 4, 4)).sum(0) % 2, 1).relative_error == pytest.approx(0.866025)


def test_a_restart_that_ends_worse_is_not_kept():
    tensor, ends = tb.gaussian((12, 11, 10), seed=2), []
    best = ta.tucker(tensor, 2, restarts=6, callback=lambda r: ends.append(r.relative_error))
    assert best.relative_error == pytest.approx(min(ends), rel=1e-9)
