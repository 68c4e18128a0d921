"""The work that each short cut of the default call saves, counted and not timed."""

import logging
from collections import defaultdict

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt._tensors.memory import InMemory
from tuckeralt_backends import _numpy, get_backend

from .. import textbook as tb
from .test_default import decaying


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "tuckeralt")
    return caplog


def test_a_decaying_spectrum_takes_one_sweep_and_two_passes():
    result = ta.tucker(decaying((110, 100, 120), 1.5), 8)
    assert (result.sweeps, result.passes) == (1, 2)


@pytest.fixture
def calls(monkeypatch):
    """The array that each call of some methods of the NumPy back end was given."""
    kind, seen = type(get_backend("numpy")), defaultdict(list)

    def noting(name, method):
        return lambda self, array, *rest: seen[name].append(array) or method(self, array, *rest)

    for name in "eigh", "gram", "mode_product":
        monkeypatch.setattr(kind, name, noting(name, getattr(kind, name)))
    return seen


def test_no_eigenproblem_has_the_side_of_the_tensor(calls):
    ta.tucker(decaying((110, 100, 120), 1.0), 10)
    assert 0 < max(map(len, calls["eigh"])) <= 18


def test_only_the_last_pass_is_in_double_precision(calls):
    tensor = decaying((110, 100, 120), 1.5)
    for options in {"rank": 8}, {"error": 0.05}:
        calls.clear()
        ta.tucker(tensor, **options)
        doubles = [array.size for array in calls["mode_product"] if array.dtype == float]
        assert tensor.size <= sum(doubles) < 1.3 * tensor.size


def test_a_small_tensor_is_swept_by_plain_matrix_products(monkeypatch):
    monkeypatch.setattr(InMemory, "_times", None)  # the general product, which must not be called
    assert ta.tucker(tb.gaussian((12, 11, 10)), 3).sweeps > 2


def test_a_small_tensor_with_gaps_is_truncated_as_the_start_goes(calls):
    tensor = tb.low_rank((40, 36, 32), (3, 3, 3), noise=1e-4)
    ta.tucker(tensor, 3)
    assert [array.size for array in calls["gram"]].count(tensor.size) == 1


def test_most_updates_of_a_kernel_take_no_eigenproblem(calls):
    kernel = tb.gaussian((64, 64, 3, 3))
    sweeps = ta.tucker(kernel, (24, 24, 3, 3)).sweeps
    assert sum(len(matrix) > 24 for matrix in calls["eigh"]) < sweeps


def test_a_steep_spectrum_ends_the_sweeps_sooner(pines):
    for tensor, rank, sweeps in (pines[:10, :10, ::20], 3, 3), (pines, (30, 30, 10), 1):
        result = ta.tucker(tensor, rank)
        assert result.sweeps == sweeps
        assert result.relative_error <= ta.hooi(tensor, rank, tol=1e-6).relative_error * (1 + 2e-4)


@pytest.mark.parametrize("noise", [0.01, 0.04])
def test_a_low_rank_needs_no_gram_matrix_of_a_long_mode(calls, noise, tmp_path):
    matrix = tb.gaussian((1600, 4)) @ tb.gaussian((4, 1500), seed=1)
    matrix += noise * matrix.std() * tb.gaussian(matrix.shape, seed=2)
    values = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(values[4:]) / np.linalg.norm(values)
    for result in ta.tucker(matrix, error=0.05), ta.tucker(matrix, 4):
        assert (result.rank, result.relative_error) == ((4, 4), pytest.approx(best))
    ta.pack(matrix, tmp_path / "packed", error=0.05)
    assert np.linalg.norm(
        ta.load(tmp_path / "packed").to_tensor() - matrix
    ) <= 0.05 * np.linalg.norm(matrix)
    assert max(array.shape[-2] for array in calls["gram"]) < 100


def test_a_search_within_a_large_core_takes_few_products(calls):
    tensor = tb.gaussian((12, 8, 9, 4, 10, 8))
    assert ta.tucker(tensor, error=0.5).relative_error <= 0.5
    assert sum(array.size for array in calls["mode_product"]) < 60 * tensor.size


def test_only_many_passes_compile_a_product(monkeypatch):
    asked = []
    monkeypatch.setattr(_numpy, "MIN_BYTES", 2**20)
    monkeypatch.setattr(_numpy, "compiled_product", lambda stack, *_: asked.append(stack.nbytes))
    tensor = decaying((110, 100, 120), 1.5)
    for options in {"rank": 8}, {"error": 0.1}:
        ta.tucker(tensor, **options)
    assert max(asked, default=0) < tensor.nbytes
    ta.hooi(tensor, 8)
    assert max(asked) == tensor.nbytes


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


def test_a_kernels_plateau_is_not_taken_for_convergence(data):
    kernel = np.load(data / "resnet20.npz")["layer1.1.conv1.weight"]
    assert ta.tucker(kernel, 5).relative_error <= ta.hooi(kernel, 5).relative_error * (1 + 2e-4)


def test_a_plateau_after_the_start_is_crossed(pines):
    """The core's sweeps and the first sweep's rule must both wait for the slow modes."""
    tensor = np.ascontiguousarray(pines[:, :, ::2])
    best = ta.hooi(tensor, (15, 15, 5), tol=1e-6).relative_error
    assert ta.tucker(tensor, (15, 15, 5)).relative_error <= best * (1 + 3e-4)
