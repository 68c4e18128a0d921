"""The work that each short cut of the default call saves, counted and not timed."""

import logging

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt_backends import get_backend

from .. import textbook as tb
from .test_default import decaying


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "tuckeralt")
    return caplog


def test_a_decaying_spectrum_takes_one_sweep_and_two_passes():
    result = ta.tucker(decaying((110, 100, 120), 1.5), 8)
    assert (result.sweeps, result.passes) == (1, 2)


def test_no_eigenproblem_has_the_side_of_the_tensor(monkeypatch):
    kind, sides = type(get_backend("numpy")), []
    eigh = kind.eigh
    monkeypatch.setattr(kind, "eigh", lambda b, m, k: sides.append(len(m)) or eigh(b, m, k))
    ta.tucker(decaying((110, 100, 120), 1.0), 10)
    assert 0 < max(sides) <= 18


def test_noise_gets_the_whole_gram_matrix_in_single_precision(log):
    tensor, planted = ta.datasets.random_tucker((130, 125, 120), 5, 0.16)
    best = ta.hooi(tensor, 5, init=planted).relative_error
    assert ta.tucker(tensor, 5).relative_error == pytest.approx(best, rel=1e-7)
    assert "a sketch" not in log.text
    assert "Gram matrix in float32" in log.text


def test_high_ranks_skip_the_wide_bases(log):
    ta.tucker(decaying((80, 80, 80), 1.0), 30)
    assert "ranks are too high" in log.text


def test_over_relaxation_saves_sweeps_on_noise():
    noise, options = tb.gaussian((20, 20, 20)), {"tol": 1e-6, "init": "hosvd"}
    assert ta.tucker(noise, 4, **options).sweeps < 0.6 * ta.hooi(noise, 4, **options).sweeps


def test_a_plateau_after_the_start_is_crossed(pines):
    """The core's sweeps and the first sweep's rule must both wait for the slow modes."""
    tensor = np.ascontiguousarray(pines[:, :, ::2])
    best = ta.hooi(tensor, (15, 15, 5), tol=1e-6).relative_error
    assert ta.tucker(tensor, (15, 15, 5)).relative_error <= best * (1 + 3e-4)
