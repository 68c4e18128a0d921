"""Completion that can be trusted: its start, restarts, warnings, offsets and choice of ranks."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta

from .. import textbook as tb


def outer(factors):
    """The sum of the outer products of the factors' columns."""
    modes = "ijkl"[: len(factors)]
    return np.einsum(",".join(mode + "r" for mode in modes) + "->" + modes, *factors)


def graded(seed, shape, weights, share):
    rng = np.random.default_rng(seed)
    first, *others = (rng.standard_normal((size, len(weights))) for size in shape)
    return outer([first * weights, *others]), rng.random(shape) < share


def hidden_error(result, tensor, seen):
    return np.linalg.norm((result.to_tensor() - tensor)[~seen]) / np.linalg.norm(tensor[~seen])


def ratings(seed=0, shape=(30, 20, 3), count=900, taste=1.0):
    rng = np.random.default_rng(seed)
    coords = np.array([rng.integers(0, size, count) for size in shape])
    viewer, film = (rng.standard_normal((2, shape[m]))[:, coords[m]] for m in range(2))
    signal = 3 + 0.5 * (viewer[0] + film[0]) + taste * viewer[1] * film[1]
    return coords, signal + 0.5 * rng.standard_normal(count), signal


def test_a_positive_tensor_is_recovered_from_three_percent():
    rng = np.random.default_rng(14)
    tensor = outer(rng.random((3, 40, 3)))
    seen = rng.random(tensor.shape) < 0.03
    result = ta.tucker(tensor + 0.015 * rng.standard_normal(tensor.shape), 3, mask=seen)
    assert hidden_error(result, tensor, seen) < 0.018


@pytest.mark.parametrize(
    "case",
    [
        (2, (80, 60, 40), (1, 0.1, 0.01), 0.05),
        (6, (20, 18, 16, 14), (1, 0.3, 0.1), 0.02),  # which needs an exchange of columns
    ],
)
def test_weak_terms_are_recovered(case):
    tensor, seen = graded(*case)
    first = ta.complete(np.nonzero(seen), tensor[seen], 3, callback=lambda _: True)
    assert hidden_error(first, tensor, seen) < 1e-3


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from(["values", "weights", "coords"]))
def test_what_a_masked_array_hides_is_left_out(seed, which):
    coords, values, _ = ratings(seed, (6, 5, 4), 150)
    hidden = np.random.default_rng(seed).random(150) < 0.3
    arrays = {"coords": coords, "values": values, "weights": np.ones(150)}
    mask = np.broadcast_to(hidden, arrays[which].shape)
    arrays[which] = np.ma.masked_array(np.where(mask, -999, arrays[which]), mask)
    options = {"rank": 1, "shape": (6, 5, 4), "tol": 0, "max_sweeps": 1}
    expected = ta.complete(coords[:, ~hidden], values[~hidden], **options)
    assert_allclose(ta.complete(**arrays, **options).to_tensor(), expected.to_tensor(), rtol=1e-9)


def test_rows_are_solved_alike_in_chunks(monkeypatch):
    coords, values, _ = ratings()
    whole = ta.complete(coords, values, 2, tol=0, max_sweeps=2)
    monkeypatch.setattr("tuckeralt._completion.least_squares.SOLVER_BYTES", 7 * 4 * 8)
    assert_allclose(ta.complete(coords, values, 2, tol=0, max_sweeps=2).core, whole.core, atol=1e-8)


def test_restarts_are_seeded_and_keep_the_least_cost():
    ridge, rng = 0.05, np.random.default_rng(1)
    coords, values = rng.integers(0, 7, (3, 300)), rng.standard_normal(300)
    once, best, again = (
        ta.complete(coords, values, 1, ridge=ridge, restarts=count) for count in (0, 3, 3)
    )

    def cost(result):
        return np.sum((result.at(coords) - values) ** 2) + ridge * np.sum(result.core**2)

    assert cost(best) < 0.999 * cost(once)
    assert_array_equal(best.core, again.core)


def test_a_model_that_grows_off_the_entries_is_called_undetermined():
    scale, rng = 1e200, np.random.default_rng(0)
    seen = rng.random((14, 14, 14)) < 0.05
    values = scale * rng.standard_normal(seen.sum())
    options = {"shape": seen.shape, "tol": 0, "max_sweeps": 100}
    with pytest.warns(UserWarning, match="not determined") as caught:
        model = ta.complete(np.nonzero(seen), values, 2, **options).to_tensor() / scale
    ratio = np.sqrt(np.mean(model**2) / np.mean((values / scale) ** 2))
    assert f"{ratio:.3g} times" in str(caught[-1].message)
    assert caught[-1].filename == __file__
    with warnings.catch_warnings(action="error"):
        ta.complete(np.nonzero(seen), values, 2, ridge=0.05, **options | {"max_sweeps": 10})


def test_an_exact_fit_may_be_large_in_its_holes():
    tensor = outer([np.geomspace(1, 30, 12)[:, None]] * 3)
    seen = (tensor < 3000) & (tb.gaussian(tensor.shape) < 0)
    with warnings.catch_warnings(action="error"):
        result = ta.complete(np.nonzero(seen), tensor[seen], 1)
    assert hidden_error(result, tensor, seen) < 1e-6


def test_offsets_alone_solve_a_ridge_regression():
    """In each mode, a slice's summed residual is the same multiple of its offset."""
    coords, values, _ = ratings()
    result = ta.complete(coords, values, 1, offsets=True, ridge=1e12)
    model, residual = result.to_tensor(), values - result.at(coords)
    offsets = [tb.unfold(model, mode).mean(1) - model.mean() for mode in range(3)]
    assert_allclose(model, model.mean() + sum(np.ix_(*offsets)), atol=1e-9)
    for mode in range(2):
        multiples = np.bincount(coords[mode], residual) / offsets[mode]
        assert multiples.min() > 0
        assert_allclose(multiples, multiples[0], rtol=1e-5)


def test_a_model_with_offsets_is_an_ordinary_result(tmp_path):
    coords, values, _ = ratings()
    iterates = []
    result = ta.complete(coords, values, (1, 1, 2), offsets=True, callback=iterates.append)
    assert result.rank == (3, 3, 3)
    assert_allclose(iterates[-1].to_tensor(), result.to_tensor(), atol=1e-9)
    assert all(np.allclose(f.T @ f, np.eye(3)) for f in result.factors)
    error = np.linalg.norm(result.at(coords) - values) / np.linalg.norm(values)
    assert result.relative_error == pytest.approx(error)
    result.save(tmp_path / "model.npz")
    assert_array_equal(ta.load(tmp_path / "model.npz").at(coords), result.at(coords))


@pytest.mark.parametrize(("taste", "share"), [(1, 0.5), (0, 1.1)])
def test_a_chosen_ridge_keeps_the_model_only_where_it_helps(taste, share):
    coords, values, signal = ratings(taste=taste)
    errors = [
        np.linalg.norm(ta.complete(coords, values, 1, offsets=True, ridge=r).at(coords) - signal)
        for r in ("auto", 1e12)
    ]
    assert errors[0] < share * errors[1]


def test_real_ratings_beat_their_offsets(data):
    with np.load(data / "ratings_movies.npz") as file:
        coords, stars, shape = file["coords"], file["ratings"], tuple(file["shape"])
    test = np.random.default_rng(2).random(len(stars)) < 0.2
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # some slices are empty
        result = ta.complete(
            coords[:, ~test], stars[~test], (5, 5, 2), shape=shape, offsets=True, ridge="auto"
        )
    design = np.hstack([np.eye(size)[index] for size, index in zip(shape, coords, strict=True)])
    train, mean = design[~test], stars[~test].mean()
    normal = train.T @ train + 5 * np.eye(sum(shape))
    baseline = mean + design[test] @ np.linalg.solve(normal, train.T @ (stars[~test] - mean))
    errors = [np.linalg.norm(p - stars[test]) for p in (result.at(coords[:, test]), baseline)]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize(
    ("options", "error"),
    [({"ridge": "best"}, ValueError), ({"offsets": 1}, TypeError), ({"restarts": -1}, ValueError)],
)
def test_bad_arguments_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        ta.complete(*ratings()[:2], 1, **options)


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([0.3, 0.03, 0.003]), st.sampled_from([0, 3]))
def test_a_bound_holds_on_the_observed_entries(seed, bound, sweeps):
    tensor = tb.hilbert(10) + 1e-4 * tb.gaussian((10, 10, 10), seed=seed)
    seen = tb.gaussian(tensor.shape, seed=seed + 1) < 0.5
    result = ta.tucker(tensor, error=bound, mask=seen, tol=0, max_sweeps=sweeps)
    misfit = np.linalg.norm((result.to_tensor() - tensor)[seen])
    assert misfit <= bound * np.linalg.norm(tensor[seen])


def test_land_costs_no_rank(data):
    sea = np.ma.masked_invalid(ta.read_tensor(data / "orca2_votemper.nc")[...])
    with pytest.warns(UserWarning, match="no entry is observed in slice 0"):
        result = ta.tucker(sea, error=0.01)
    assert max(result.rank) <= 12
    assert np.sum((sea - result.to_tensor()) ** 2) <= 0.01**2 * np.sum(sea**2)


def test_a_packed_result_with_holes_is_a_start(tmp_path):
    tensor = tb.low_rank((12, 10, 8), (2, 2, 2), noise=0.001)
    seen = tb.gaussian(tensor.shape, seed=3) < 1
    packed = ta.pack(tensor, tmp_path / "x.tucker", error=0.05, mask=seen)
    result = ta.tucker(tensor, packed.rank, mask=seen, init=packed)
    assert result.relative_error <= 0.05


@pytest.mark.parametrize("seed", [7, 14, 18])
def test_filling_in_does_not_settle_on_its_own_guesses(seed):
    tensor, seen = graded(seed, (20, 15, 10), (1, 0.1, 0.01), 0.27)
    assert hidden_error(ta.tucker(tensor, 3, mask=seen), tensor, seen) < 1e-4


def test_a_bound_on_few_entries_finds_the_true_ranks():
    tensor, seen = graded(0, (30, 25, 20), (1, 0.1, 0.01), 0.1)
    result = ta.tucker(tensor, error=1e-3, mask=seen)
    assert result.rank == (3, 3, 3)
    assert hidden_error(result, tensor, seen) < 0.01


@pytest.mark.filterwarnings("ignore:the model is not determined by the observed")
def test_a_bound_that_needs_more_unknowns_than_entries_warns(rng):
    noise, seen = rng.standard_normal((12, 10, 8)), rng.random((12, 10, 8)) < 0.2
    with pytest.warns(UserWarning, match="not determined. Allow a larger error"):
        ta.tucker(noise, error=0.01, mask=seen)


def test_a_result_with_offsets_is_refused_as_the_start_of_the_same_call():
    coords, values, _ = ratings()
    first = ta.complete(coords, values, 2, offsets=True, ridge=0.1)
    with pytest.raises(ValueError, match="holds offsets"):
        ta.complete(coords, values, 2, offsets=True, ridge=0.1, init=first)
