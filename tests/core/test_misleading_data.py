"""Tensors that would mislead a start which skipped slices, or trusted digits that it lacks."""

import numpy as np
import pytest

import tuckeralt as ta

from .. import textbook as tb

SHAPE, RANK = (140, 126, 132), 5  # large enough for the sketch and for single precision


def outer_sum(weights, factors):
    A, B, C = factors
    return ((A * weights)[:, None, :] * B) @ C.T


def with_profile(profile):
    """Six components, of which the fourth strongest varies along one mode as `profile` says."""

    def make(rng, mode):
        factors = [rng.standard_normal((n, 6)) for n in SHAPE]
        factors[mode][:, 5] = profile(np.arange(SHAPE[mode]), rng)
        return outer_sum([4, 3, 2, 1.5, 1, 1.8], [f / np.linalg.norm(f, axis=0) for f in factors])

    return make


def decaying(rng):
    return outer_sum(0.8 ** np.arange(20), [rng.standard_normal((n, 20)) for n in SHAPE])


def sorted_classes(rng, mode):
    factors = [rng.standard_normal((n, 8)) for n in SHAPE]
    labels = np.sort(np.r_[np.arange(8), rng.choice(8, SHAPE[mode] - 8, p=rng.dirichlet([1] * 8))])
    factors[mode] = np.eye(8)[labels] / np.bincount(labels) ** 0.5 * 0.8 ** rng.permutation(8)
    return outer_sum(np.ones(8), factors)


def graded(rng, mode):
    scales = np.geomspace(1, 10.0 ** -rng.integers(3, 30), SHAPE[mode])
    return np.moveaxis(np.moveaxis(decaying(rng), mode, -1) * scales, -1, mode)


def offset(size, dtype):
    return lambda rng, _: ((x := decaying(rng)) / x.std() + size).astype(dtype)


def scaled(size):
    return lambda rng, _: size * decaying(rng)


def with_cliff(size):
    """Three strong components, and the rest below what single precision sees of them."""

    def make(rng, _):
        weights = 0.8 ** np.arange(20) * np.where(np.arange(20) < 3, 1, size)
        return outer_sum(weights, [rng.standard_normal((n, 20)) for n in SHAPE])

    return make


FAMILIES = {
    "periodic": with_profile(lambda i, rng: i % rng.integers(2, 17) == rng.integers(2)),
    "burst": with_profile(lambda i, rng: abs(i - rng.choice(i)) <= rng.integers(2)),
    "alternating": with_profile(lambda i, rng: (-1.0) ** (i // rng.integers(1, 3))),
    "sorted classes": sorted_classes,
    "graded": graded,
    "scale 1e-42": scaled(1e-42),
    "scale 1e37": scaled(1e37),
    "cliff 1e-3": with_cliff(1e-3),
    "cliff 1e-8": with_cliff(1e-8),
    "offset 1e3": offset(1e3, "f8"),
    "offset 1e8": offset(1e8, "f8"),
    "offset 1e2, single": offset(1e2, "f4"),
    "offset 1e4, single": offset(1e4, "f4"),
}


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_the_error_is_that_of_exact_hooi_from_an_exact_start(family, mode):
    tensor = np.ascontiguousarray(FAMILIES[family](np.random.default_rng(mode), mode))
    exact = tensor.astype(float)
    best = ta.hooi(exact, RANK, init="hosvd", solver="svd", tol=0, max_sweeps=6)
    result = ta.tucker(tensor, RANK)
    assert result.converged
    assert tb.true_error(exact, *result) <= 1.01 * best.relative_error


@pytest.mark.parametrize(("mean", "dtype"), [(300, "f4"), (1e3, "f4"), (1e8, "f8")])
def test_a_large_mean_does_not_pass_for_convergence(mean, dtype):
    factors = np.random.default_rng(0).standard_normal((3, 20, 10))
    tensor = (outer_sum(1, factors) + mean).astype(dtype)
    best = ta.hooi(tensor.astype(float), 4, solver="svd", tol=0, max_sweeps=60).relative_error
    for result in ta.tucker(tensor, 4), ta.tucker_batch(tensor[None], 4)[0]:
        assert result.relative_error == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("kind", ["waves", "noise under a mean"])
def test_a_flat_spectrum_is_not_left_after_one_sweep(kind):
    i, j, k = np.ogrid[:100, :90, :80]
    frequencies = np.random.default_rng(7).uniform(0, 3, (8, 3))
    tensor, rank = sum(np.cos(a * i + b * j + c * k) for a, b, c in frequencies), 5
    if kind != "waves":
        tensor, rank = 15 + tb.gaussian((200, 200, 8)), (9, 8, 3)
    result = ta.tucker(tensor, rank)
    assert result.relative_error <= ta.hooi(
        tensor, rank, init=result, tol=0, max_sweeps=30
    ).relative_error * (1 + 5e-4)


def test_a_large_noisy_item_of_a_batch_is_not_left_after_one_sweep():
    rng = np.random.default_rng(17)
    tensor = rng.standard_normal((70, 70, 70)) * np.exp(1.5 * rng.standard_normal((70, 1)))
    tensor += outer_sum(0.5, rng.standard_normal((3, 70, 3)))
    assert ta.tucker_batch(tensor[None], 2).relative_error == pytest.approx([0.95015], abs=3e-4)


def test_a_weekend_component_is_found():
    rng = np.random.default_rng(1)
    factors = [rng.standard_normal((n, 6)) for n in (364, 160, 164)]
    factors[0][:, 5] = np.arange(364) % 7 >= 5
    tensor = outer_sum([4, 3, 2, 1.5, 1, 1.8], [f / np.linalg.norm(f, axis=0) for f in factors])
    assert ta.tucker(tensor, 5).relative_error == pytest.approx(0.168, abs=5e-4)


@pytest.mark.parametrize(("size", "dtype"), [(1e5, "f8"), (1e4, "f4")])
def test_what_lies_under_a_large_offset_is_found(size, dtype):
    rng = np.random.default_rng(4)
    tensor = outer_sum(0.8 ** np.arange(20), [rng.standard_normal((130, 20)) for _ in range(3)])
    result = ta.tucker((tensor / tensor.std() + size).astype(dtype), 6)
    assert result.relative_error == pytest.approx(0.349 / size, rel=5e-3)
