"""Non-negative fits that do not end at poor local optima."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tuckeralt as ta

SHAPE = 7, 5, 6, 8


def three_terms():
    rng = np.random.default_rng(0)
    return np.einsum("ir,jr,kr,lr->ijkl", *(rng.random((n, 3)) for n in (12, 10, 8, 7)))


@settings(max_examples=20)
@given(
    st.integers(0, 999),
    st.sampled_from(["sparse", "dense", "streamed", "masked"]),
    st.sampled_from(["auto", "random"]),
    st.sampled_from([None, (3, 0, 1)]),
)
def test_a_fit_holds_at_least_the_largest_positive_entries(seed, kind, init, modes):
    rng, tensor = np.random.default_rng(seed), np.zeros(SHAPE)
    tensor.flat[rng.choice(tensor.size, 12, replace=False)] = rng.uniform(-1.2, 1, 12)
    sparse = ta.SparseTensor(np.nonzero(tensor), tensor[tensor != 0], SHAPE)
    options = {
        "streamed": {"memory": 300_000},
        "masked": {"mask": (tensor != 0) | (rng.random(SHAPE) < 0.8)},
    }.get(kind, {})
    options |= {"init": init, "modes": modes, "tol": 0, "max_sweeps": 2}
    result = ta.non_negative_tucker(sparse if kind == "sparse" else tensor, 2, **options)
    largest = np.sort(tensor, None)[-2:]
    assert result.relative_error**2 <= 1 - largest @ largest / np.sum(tensor**2) + 1e-9


def test_a_restart_leaves_a_poor_optimum():
    poor = [np.eye(size, 3) for size in three_terms().shape]
    options = {"init": poor, "tol": 0, "max_sweeps": 5}
    first, second = (
        ta.non_negative_tucker(three_terms(), 3, restarts=n, **options) for n in (0, 2)
    )
    assert second.relative_error < 0.8 * first.relative_error


@pytest.mark.parametrize("seed", [0, 4, 6])
@pytest.mark.parametrize("masked", [False, True])
def test_a_sum_of_outer_products_is_fitted_down_to_its_noise(seed, masked):
    rng = np.random.default_rng(seed)
    clean = np.einsum("ir,jr,kr,lr->ijkl", *(rng.random((n, 4)) ** 3 for n in (12, 60, 7, 7)))
    noise = 0.02 * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)
    mask = rng.random(clean.shape) < 0.8 if masked else None
    assert ta.non_negative_tucker(np.maximum(clean + noise, 0), 4, mask=mask).relative_error < 0.021


@pytest.mark.parametrize("masked", [False, True])
def test_restarts_count_the_penalty_and_keep_fixed_factors(masked):
    tensor = three_terms()[..., 0]
    seen = np.random.default_rng(0).random(tensor.shape) < (0.8 if masked else 1)
    start = [np.random.default_rng(1).random((size, 3)) for size in tensor.shape]
    options = {"sparsity": 0.3, "init": start, "fixed": 1, "mask": seen if masked else None}
    costs = []
    for restarts in 0, 1, 2:
        result = ta.non_negative_tucker(
            tensor, 3, restarts=restarts, tol=0, max_sweeps=6, **options
        )
        costs.append(np.sum((tensor - result.to_tensor())[seen] ** 2) / 2 + 0.3 * result.core.sum())
        assert np.array_equal(result.factors[1], start[1])
        assert min(part.min() for part in [result.core, *result.factors]) >= 0
    assert costs == sorted(costs, reverse=True)
