"""Non-negative Tucker, against its optimality conditions and against TensorLy."""

import inspect
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import _tucker as theirs
from tensorly.decomposition.tests import test_tucker as their_tests

import tuckeralt as ta
from tuckeralt import compat
from tuckeralt._cli import main

from .. import textbook as tb

RANK = 3, 3, 2
X = tb.non_negative((14, 12, 10), RANK, noise=0.1)
NAMES = "non_negative_tucker", "non_negative_tucker_hals", "Tucker_NN", "Tucker_NN_HALS"


@given(st.lists(st.integers(1, 6), min_size=2, max_size=4), st.data())
def test_what_holds_of_any_run(shape, data):
    tensor = tb.gaussian(shape) + data.draw(st.sampled_from([-9, 0, 2]))
    tensor *= data.draw(st.sampled_from([1, 1, 0, 1e-150]))
    modes = data.draw(st.lists(st.sampled_from(range(len(shape))), min_size=1, unique=True))
    rank = [data.draw(st.integers(1, shape[mode])) for mode in modes]
    sparsity = data.draw(st.sampled_from([None, 0.5, {modes[0]: 0.5}]))
    init = data.draw(st.sampled_from(["auto", "random"]))
    options = {"modes": modes, "sparsity": sparsity, "init": init, "tol": 0, "max_sweeps": 8}
    result = ta.non_negative_tucker(tensor, rank, **options)
    assert result.core.min() >= 0
    assert result.relative_error == pytest.approx(tb.true_error(tensor, *result, modes), abs=1e-12)
    assert np.all(np.diff(result.history.objective) >= 0)
    for mode, factor in zip(modes, result.factors, strict=True):
        assert factor.min() >= 0
        assert_allclose(np.linalg.norm(factor, axis=0), 1)
        assert np.all(np.diff(np.linalg.norm(tb.unfold(result.core, mode), axis=1)) <= 1e-12)


@pytest.mark.parametrize("penalty", [0, 0.3])
def test_the_optimality_conditions(penalty):
    result = ta.non_negative_tucker(X, RANK, sparsity=penalty, tol=1e-7)
    core, factors = result
    misfit = result.to_tensor() - X
    assert abs(np.minimum(core, tb.project(misfit, factors) + penalty)).max() < 1e-4
    for mode, factor in enumerate(factors):
        slope = tb.c_matrix(misfit, factors, mode) @ tb.unfold(core, mode).T
        assert abs(np.minimum(factor, slope - factor * (factor * slope).sum(0))).max() < 1e-3
    cost = np.sum(misfit**2) + 2 * penalty * core.sum()
    assert result.history.objective[-1] == pytest.approx(np.sum(X**2) - cost)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mask", [None, tb.gaussian(X.shape, seed=7) < 1])
def test_the_default_call_comes_near_the_unconstrained_optimum(dtype, mask):
    best = ta.tucker(X, RANK, mask=mask).relative_error
    assert ta.non_negative_tucker(X.astype(dtype), RANK, mask=mask).relative_error < 1.03 * best


def test_penalties_make_zeros():
    plain, core, factor = (ta.non_negative_tucker(X, 4, sparsity=s) for s in (None, 1, {1: 5}))
    assert np.sum(core.core == 0) > np.sum(plain.core == 0)
    assert np.sum(factor.factors[1] == 0) > np.sum(plain.factors[1] == 0)


def test_an_exact_model_is_reached_even_from_dead_columns():
    exact = tb.non_negative((14, 12, 10), RANK)
    assert ta.non_negative_tucker(exact, RANK).relative_error < 1e-4
    start = [np.ones((n, k)) * (np.arange(k) == 0) for n, k in zip(exact.shape, RANK, strict=True)]
    assert ta.non_negative_tucker(exact, RANK, init=start).relative_error < 1e-2


def test_it_resumes_and_finds_the_core_of_new_data():
    result = ta.non_negative_tucker(X, RANK)
    again = ta.non_negative_tucker(X, RANK, init=result, max_sweeps=0, tol=0)
    assert again.relative_error == pytest.approx(result.relative_error)
    new = ta.non_negative_tucker(2 * X, RANK, init=result.factors, fixed=result.modes, tol=1e-8)
    assert_array_equal(new.factors[0], result.factors[0])
    assert new.relative_error <= result.relative_error + 1e-9
    assert ta.non_negative_tucker(X, RANK, init=ta.tucker(X, RANK)).core.min() >= 0


def test_nothing_takes_the_factors_for_orthonormal():
    result = ta.non_negative_tucker(X, RANK)
    for call in (
        lambda: result.transform(X),
        lambda: ta.kkt_residual(X, result),
        lambda: ta.diagnostics.check(X, result),
        lambda: ta.nn.Projection(result),
        lambda: ta.non_negative_tucker(X, RANK, callback=ta.diagnostics.Recorder()),
    ):
        with pytest.raises(ValueError, match="not orthonormal"):
            call()
    drawn = ta.plot.spectra(result).axes[0].lines[0].get_ydata()
    assert_allclose(drawn, np.linalg.svd(tb.unfold(result.to_tensor(), 0), compute_uv=False)[:3])
    assert_array_equal(
        ta.plot.factors(result).axes[2].lines[1].get_ydata(), result.factors[2][:, 1]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tensor": X * 1j}, "complex"),
        ({"sparsity": -1}, "not negative"),
        ({"sparsity": {3: 1}}, "mode 3"),
        ({"sparsity": [1, 2]}, "number or a dict"),
        ({"init": tb.orthonormal(X.shape, RANK)}, "negative entries"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ta.non_negative_tucker(**{"tensor": X, "rank": RANK} | options)


def test_the_command_and_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    assert main(["compress", "x.npy", "-o", "r.npz", "--rank", "3,3,2", "--non-negative"]) == 0
    assert main(["plot", "r.npz", "-o", "r.png", "--original", "x.npy"]) == 0
    result = ta.non_negative_tucker(X, RANK)
    for again in ta.load("r.npz"), pickle.loads(pickle.dumps(result)):
        assert again.non_negative
        assert_array_equal(again.to_tensor(), result.to_tensor())
    assert np.load("r.npz")["tuckeralt_version"] == 2


@pytest.mark.parametrize("init", ["svd", "random"])
def test_tensorlys_own_tests(monkeypatch, init):
    for name in NAMES:
        monkeypatch.setattr(their_tests, name, getattr(compat, name))
        ours, peer = (
            inspect.signature(getattr(m, name)).parameters.values() for m in (compat, theirs)
        )
        assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in peer]
    state = np.random.get_state()  # noqa: NPY002  (they draw from the global generator)
    their_tests.test_non_negative_tucker_hals_active_set(init)
    for hals in False, True:
        their_tests.test_non_negative_tucker(init, hals, monkeypatch)
    np.random.set_state(state)  # noqa: NPY002


@pytest.mark.parametrize("name", NAMES[:2])
def test_compat_fits_at_least_as_well(name):
    (model, errors), (_, peer) = (
        getattr(m, name)(abs(X), RANK, return_errors=True) for m in (compat, theirs)
    )
    assert errors[-1] == pytest.approx(tb.true_error(abs(X), *model))
    assert errors[-1] <= peer[-1]


def test_compat_keeps_fixed_modes():
    start = compat.non_negative_tucker(X, RANK, n_iter_max=1)
    options = {"init": start, "fixed_modes": [0], "sparsity_coefficients": [None, 0.1, None]}
    assert_array_equal(compat.Tucker_NN_HALS(RANK, **options).fit_transform(X)[1][0], start[1][0])
