"""The paper's lemmas and theorems as properties, and the diagnostics that measure them."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import tuckeralt as ta
from tuckeralt.diagnostics import Recorder, align, canonical_angles, check, sin_theta
from tuckeralt_backends import get_backend

from .. import textbook as tb

SLACK = 1e-9
cases = given(seed=st.integers(0, 9999), dtype=st.sampled_from([float, complex]))


def bases(seed, dtype):
    return tb.orthonormal((9, 9), (3, 3), dtype, seed)


@cases
def test_angles_match_scipy(seed, dtype):
    x, y = bases(seed, dtype)
    assert_allclose(canonical_angles(x, y), scipy.linalg.subspace_angles(x, y), atol=1e-9)
    assert sin_theta(x, y) == pytest.approx(norm(x @ x.conj().T - y @ y.conj().T) / 2**0.5)


def test_tiny_and_right_angles_keep_their_digits():
    angles = np.array([np.pi / 2 - 1e-9, 0.3, 1e-10])
    turned = np.vstack([np.diag(np.cos(angles)), np.diag(np.sin(angles))])
    assert_allclose(canonical_angles(np.eye(6)[:, :3], turned), angles, rtol=1e-5, atol=0)
    assert np.pi / 2 - canonical_angles(np.eye(6)[:, :3], turned)[0] == pytest.approx(1e-9, 1e-5)


@cases
def test_the_alignment_lemma(seed, dtype):
    x, y = bases(seed, dtype)
    apart = align(x, y) - y
    assert_allclose(scipy.linalg.svdvals(apart), 2 * np.sin(canonical_angles(x, y) / 2), atol=1e-12)
    for kind in "fro", "nuc", 2:
        assert sin_theta(x, y, kind) <= norm(apart, kind) <= 2**0.5 * sin_theta(x, y, kind)


@cases
def test_the_trace_lemma(seed, dtype):
    C, P = tb.gaussian((9, 12), dtype, seed), bases(seed, dtype)[0]
    H, best = C @ C.conj().T, ta.hosvd(C, 3, modes=[0]).factors[0]
    values = np.linalg.eigvalsh(H)[::-1]
    gain = values[:3].sum() - np.trace(P.conj().T @ H @ P).real
    below = norm(H @ P - P @ P.conj().T @ H @ P) / (values[0] - values[-1])
    assert below <= sin_theta(P, best) <= np.sqrt(gain / (values[2] - values[3]))


@cases
def test_the_polar_lemmas(seed, dtype):
    B, P = tb.gaussian((9, 3), dtype, [seed, 7]), bases(seed, dtype)[0]
    best = get_backend("numpy").polar(B)
    gain = norm(B, "nuc") - np.trace(P.conj().T @ B).real
    assert gain >= 0
    assert np.trace(best.conj().T @ B) == pytest.approx(norm(B, "nuc"))
    below = norm(B - P @ P.conj().T @ B) / norm(B, 2)
    assert below <= sin_theta(P, best) <= np.sqrt(2 * gain / norm(B, -2))


@pytest.mark.parametrize(("method", "weight"), [(ta.hooi, "gap"), (ta.asi, "sigma_min")])
@cases
def test_the_theorems(method, weight, seed, dtype):
    tensor, recorder = tb.gaussian((6, 7, 5), dtype, seed), Recorder()
    start = tb.orthonormal(tensor.shape, (2, 3, 2), dtype, seed)
    result = method(tensor, (2, 3, 2), init=start, tol=0, max_sweeps=6, callback=recorder)
    rise = result.history.objective[-1] - tb.objective(tensor, start)
    assert sum(update.gain for update in recorder.updates) == pytest.approx(rise)
    for update in recorder.updates:
        assert getattr(update, weight) * update.sin_theta**2 <= update.gain + SLACK
        assert update.residual <= update.sin_theta + SLACK
    for term in "sin_theta", "residual":
        assert sum(sums[-1] for sums in recorder.series(weight, term).values()) <= rise


def test_the_recorder_matches_the_textbook():
    tensor, start, recorder = (
        1e-90 * tb.gaussian((6, 7, 5)),
        tb.orthonormal((6, 7, 5), (2, 3, 2)),
        Recorder(),
    )
    ta.asi(tensor, (2, 3, 2), init=start, tol=0, max_sweeps=1, callback=recorder)
    C, P, first = 1e90 * tb.c_matrix(tensor, start, 0), start[0], recorder.updates[0]
    values = np.linalg.eigvalsh(C @ C.T)[::-1]
    assert (first.sweep, first.mode) == (1, 0)
    assert 1e180 * first.gap == pytest.approx(values[1] - values[2])
    assert 1e180 * first.sigma_min == pytest.approx(norm(C @ C.T @ P, -2))
    assert first.sin_theta == pytest.approx(
        norm(np.sin(scipy.linalg.subspace_angles(P, tb.asi_step(C, P))))
    )


def diagonal(values):
    tensor = np.zeros((len(values),) * 3)
    np.fill_diagonal(tensor, values)
    return tensor


def test_check_finds_asi_in_a_lower_eigenspace():
    tensor = diagonal([4, 3, 2, 1])
    start = [np.eye(4)[:, 2:], np.eye(4), np.eye(4)]
    stuck = check(tensor, ta.asi(tensor, (2, 4, 4), init=start))
    assert (stuck.stationary, stuck.top) == (True, {0: False})
    assert "mode 0 does not span the top" in str(stuck)
    assert check(tensor, ta.hooi(tensor, (2, 4, 4), init=start)).top == {0: True}


def test_check_finds_a_closed_gap_and_an_unfinished_run():
    tensor = diagonal([4, 3, 3, 1])
    assert "mode 0 is not unique" in str(check(tensor, ta.hooi(tensor, (2, 4, 4))))
    noise = tb.gaussian((6, 7, 8))
    assert "not stationary" in str(check(noise, ta.hosvd(noise, 2)))
    good = check(noise, ta.hooi(noise, 2))
    assert (good.stationary, all(good.top.values()), all(good.unique.values())) == (True,) * 3


def test_figures_show_the_runs_and_the_spectra():
    tensor = tb.hilbert(12)
    runs = {"HOOI": ta.hooi(tensor, 3, init="random"), "ASI": ta.asi(tensor, 3, init="random")}
    residual, error = ta.plot.convergence(runs).axes
    assert [line.get_label() for line in residual.lines] == ["HOOI", "ASI"]
    shares = np.array(runs["ASI"].history.objective) / np.sum(tensor**2)
    assert_allclose(error.lines[1].get_ydata(), np.sqrt(1 - shares), rtol=1e-7)
    drawn = ta.plot.spectra(tensor).axes[0].lines[2].get_ydata()
    assert_allclose(drawn, scipy.linalg.svdvals(tb.unfold(tensor, 2)), atol=1e-14)


def test_an_error_that_barely_moves_has_readable_ticks():
    run = ta.hooi(1e3 + tb.gaussian((9, 8, 7)), 2, tol=0, max_sweeps=6)
    panel = ta.plot.convergence(run).axes[1]
    panel.figure.draw_without_rendering()
    labels = [float(label.get_text()) for label in panel.get_yticklabels()]
    assert_allclose(labels, panel.get_yticks())
    assert len(set(labels)) == len(labels) > 2
    assert (panel.get_ylabel(), panel.yaxis.get_offset_text().get_text()) == ("relative error", "")


def test_the_summary_of_a_short_run_shows_what_lower_ranks_would_cost():
    tensor = tb.hilbert(12)
    result = ta.tucker(tensor, 4, tol=0, max_sweeps=1)
    drawn = ta.plot.summary(result).axes[0].lines[0].get_ydata()
    core, (first, *others) = result
    expected = [tb.true_error(tensor, core[:k], [first[:, :k], *others]) for k in range(1, 5)]
    assert_allclose(drawn, expected, rtol=1e-6)


def test_a_mask_fills_the_holes_from_the_model():
    whole = tb.low_rank((14, 13, 12), (3, 3, 2), noise=1e-7)
    seen = np.random.default_rng(0).random(whole.shape) < 0.8
    holed, expected = np.where(seen, whole, np.nan), scipy.linalg.svdvals(tb.unfold(whole, 1))
    assert_allclose(ta.diagnostics.singular_values(holed, 1, mask=seen), expected, atol=1e-4)
    drawn = ta.plot.spectra(np.ma.masked_invalid(holed)).axes[0].lines[1].get_ydata()
    assert_allclose(drawn, expected, atol=1e-4)
    result = ta.tucker(holed, 2, mask=seen, tol=1e-7)
    assert ta.diagnostics.check(holed, result, mask=seen).stationary
    assert not ta.diagnostics.check(holed, ta.hosvd(whole * seen, 2), mask=seen).stationary


@pytest.mark.parametrize(("dtype", "mean"), [("float32", 290), ("float64", 1e4)])
def test_a_large_mean_does_not_end_hooi_early(dtype, mean):
    field = gaussian_filter(np.random.default_rng(0).standard_normal((40, 30, 20)), 2)
    tensor = (field / field.std() + mean).astype(dtype)
    best = ta.hooi(tensor.astype(float), 4, tol=0, max_sweeps=40)
    for ours, right in zip(ta.hooi(tensor, 4).factors, best.factors, strict=True):
        assert canonical_angles(ours, right).max() < 0.04


def test_a_plot_says_that_it_needs_a_result():
    tensor = np.ones((3, 4, 5))
    with pytest.raises(TypeError, match="must be a TuckerResult"):
        ta.plot.summary(tensor, ta.tucker(tensor, 1))
