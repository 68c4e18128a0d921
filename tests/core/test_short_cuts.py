"""The work that each short cut of the default call saves, as a user's back end would count it."""

import sys
from collections import defaultdict

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt_backends import get_backend

from .. import textbook as tb
from .test_default import decaying


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of some methods of the NumPy back end."""
    kind, seen = type(get_backend("numpy")), defaultdict(list)

    def noting(name, method):
        return lambda self, *given: seen[name].append(given) or method(self, *given)

    for name in "eigh", "svd", "gram", "mode_product", "_mode_gram", "_gram_with_norm":
        monkeypatch.setattr(kind, name, noting(name, getattr(kind, name)))
    return seen


def grams_of(calls, tensor):
    """The dtype of each Gram matrix that was formed from all of it, and whether of a sketch."""
    given = calls["_gram_with_norm"] + calls["_mode_gram"]
    whole = [rest for array, *rest in given if array.size == tensor.size]
    return [(np.dtype(dtype).name, isinstance(rest[-1], tuple)) for _, dtype, *rest in whole]


def test_a_decaying_spectrum_takes_one_sweep_and_two_passes():
    result = ta.tucker(decaying((110, 100, 120), 1.5), 8)
    assert (result.sweeps, result.passes) == (1, 2)


def test_no_eigenproblem_has_the_side_of_the_tensor(calls):
    ta.tucker(decaying((110, 100, 120), 1.0), 10)
    assert 0 < max(len(matrix) for matrix, _ in calls["eigh"]) <= 18


def test_only_the_last_pass_is_in_double_precision(calls):
    tensor = decaying((110, 100, 120), 1.5)
    for options in {"rank": 8}, {"error": 0.05}:
        calls.clear()
        ta.tucker(tensor, **options)
        doubles = [array.size for array, *_ in calls["mode_product"] if array.dtype == float]
        assert tensor.size <= sum(doubles) < 1.3 * tensor.size


def test_a_sweep_on_a_tiny_tensor_takes_few_calls_of_python():
    def count(sweeps, events):
        sys.setprofile(lambda _, event, __: events.append(event))
        try:
            ta.tucker(tb.gaussian((12, 11, 10)), 3, tol=0, max_sweeps=sweeps)
        finally:
            sys.setprofile(None)
        return events.count("call")

    assert (count(20, []) - count(10, [])) / 10 < 90


def test_a_small_tensor_with_gaps_is_truncated_as_the_start_goes(calls):
    tensor = tb.low_rank((40, 36, 32), (3, 3, 3), noise=1e-4)
    ta.tucker(tensor, 3)
    assert len(grams_of(calls, tensor)) == 1


def test_single_precision_with_a_small_error_takes_no_svd(calls):
    tensor = decaying((90, 80, 70), 2.0, "f4")
    result = ta.tucker(tensor, 30)
    assert not calls["svd"]
    assert result.relative_error == pytest.approx(
        ta.hooi(tb.double(tensor), 30).relative_error, 5e-4
    )


def test_a_batch_in_single_precision_forms_each_gram_matrix_once(calls):
    batch = np.stack([decaying((20, 18, 16), 3.0, "f4")] * 3)
    ta.tucker_batch(batch, 8, tol=0, max_sweeps=0)
    assert len(grams_of(calls, batch)) == 3


@pytest.mark.parametrize("noise", [0.01, 0.04])
def test_a_low_rank_needs_no_gram_matrix_of_a_long_mode(calls, noise, tmp_path):
    matrix = tb.gaussian((1600, 4)) @ tb.gaussian((4, 1500), seed=1)
    matrix += noise * matrix.std() * tb.gaussian(matrix.shape, seed=2)
    values = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(values[4:]) / np.linalg.norm(values)
    for result in ta.tucker(matrix, error=0.05), ta.tucker(matrix, 4):
        assert (result.rank, result.relative_error) == ((4, 4), pytest.approx(best))
    ta.pack(matrix, tmp_path / "packed", error=0.05)
    unpacked = ta.load(tmp_path / "packed").to_tensor()
    assert np.linalg.norm(unpacked - matrix) <= 0.05 * np.linalg.norm(matrix)
    assert not grams_of(calls, matrix)
    assert max(array.shape[-2] for (array,) in calls["gram"]) < 100


def test_a_search_within_a_large_core_takes_few_products(calls):
    tensor = tb.gaussian((12, 8, 9, 4, 10, 8))
    assert ta.tucker(tensor, error=0.5).relative_error <= 0.5
    assert sum(array.size for array, *_ in calls["mode_product"]) < 60 * tensor.size


def test_a_decaying_spectrum_takes_no_gram_matrix_of_every_column(calls):
    tensor, rank = decaying((70, 130, 125), 1.0), (4, 30, 30)
    error = ta.tucker(tensor, rank).relative_error
    assert all(is_sketch for _, is_sketch in grams_of(calls, tensor))
    assert error <= ta.hooi(tensor, rank, tol=1e-6).relative_error * (1 + 5e-4)


def test_noise_reaches_the_planted_optimum_with_no_gram_matrix_in_double_precision(calls):
    tensor, planted = ta.datasets.random_tucker((70, 130, 125), (3, 8, 8), 0.14)
    best = ta.hooi(tensor, (3, 8, 8), init=planted).relative_error
    assert ta.tucker(tensor, (3, 8, 8)).relative_error == pytest.approx(best, rel=1e-6)
    assert ("float64", False) not in grams_of(calls, tensor)


def test_high_ranks_are_not_spoilt_by_a_sketch(pines):
    """It would save little on so few columns, and end 1e-3 higher."""
    tensor, rank = np.ascontiguousarray(pines[:69, :85, :131]), (24, 32, 69)
    best = ta.hooi(tensor, rank, tol=1e-6).relative_error
    assert ta.tucker(tensor, rank).relative_error <= best * (1 + 5e-4)


def test_high_ranks_take_no_more_products_than_a_plain_start(calls):
    tensor, work = decaying((80, 80, 80), 1.0), []
    for init in "auto", "st-hosvd":
        calls.clear()
        ta.tucker(tensor, 30, init=init, tol=0, max_sweeps=1)
        work.append(sum(array.size * len(matrix) for array, matrix, _ in calls["mode_product"]))
    assert work[0] <= 1.2 * work[1]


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
