"""New samples, and centring and scaling where there are holes or spikes, against planted truth."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt.analysis import fit
from tuckeralt.analysis._preprocessing import steps_for, with_fitted_mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
SIGNAL = ta.datasets.random_tucker((36, 10, 12), 3, noise=0)[0]
LABELS = {"t": np.arange(36), "y": np.arange(10.0), "x": list("abcdefghijkl")}
CLEAN = xr.DataArray(SIGNAL / SIGNAL.std() + 5 * RNG.random((10, 12)), LABELS)
NOISY, DRAWS = CLEAN + 0.05 * RNG.standard_normal(CLEAN.shape), RNG.random(CLEAN.shape)


@pytest.mark.parametrize("rank", [3, "auto"])
def test_holes_do_not_bias_the_mean(rank):
    model = fit(NOISY.where(DRAWS > 0.3), rank, center="t")
    assert model.core.shape == (3, 3, 3)
    assert (model.reconstruct() - CLEAN).std() < 0.02


@pytest.mark.parametrize("spike", [30, -999, 1e20])
def test_spikes_do_not_spoil_the_deviation(spike):
    model = fit(NOISY.where(DRAWS > 0.03, spike), {"t": 3}, center="t", scale="t", robust=True)
    assert model.outliers.values[DRAWS <= 0.03].all()
    assert model.outliers.values[DRAWS > 0.03].mean() < 0.01
    assert (model.reconstruct() - CLEAN).std() < 0.04


def test_new_samples_get_the_scores_of_principal_components():
    old, new = NOISY[:30], NOISY[30:]
    model = fit(old, {"t": 3}, center="t")
    _, values, rows = np.linalg.svd((old - old.mean("t")).values.reshape(30, -1), False)
    expected = (new - old.mean("t")).values.reshape(6, -1) @ rows[:3].T / values[:3]
    scores = model.transform(new[:, ::-1].transpose("x", "t", "y"))
    assert scores.dims == ("t", "t_component")
    assert_allclose(abs(scores), abs(expected), atol=1e-6)
    assert_allclose(model.transform(old[:5]), model.factors["t"][:5], atol=1e-6)


def test_as_many_new_samples_as_old_ones_need_labels():
    model = fit(NOISY[:18].values, 3, center="dim_0")
    assert_allclose(model.transform(NOISY[:18].values), model.core, atol=1e-6)
    with pytest.warns(UserWarning, match="as many entries along 'dim_0'"):
        model.transform(NOISY[18:].values)


def test_stacked_dimensions_land_and_modes_by_name():
    stacked = NOISY.where(NOISY.y != 4).stack(p=["y", "x"])
    for rank in 3, {"t": 3}:
        model = fit(stacked, rank, center="t")
        assert_allclose(model.transform(stacked).fillna(0), model.core, atol=1e-4)
    assert fit(NOISY - NOISY.mean("t"), "auto", modes=["x", "y"]).core.shape == (36, 3, 3)
    with pytest.raises(ValueError, match="removed_mean varies along 't'"):
        fit(NOISY[:30], {"y": 3, "x": 3}, center=["y", "x"]).transform(NOISY[30:])
    with pytest.warns(UserWarning, match="'m/z'.*slash"):
        fit(NOISY.rename(x="m/z"), 2).to_dataset()


def test_wild_guesses_in_the_holes_do_not_move_the_mean():
    holes = NOISY.where(DRAWS > 0.3)
    steps = steps_for(holes, "t", None, None)
    whole = {0: np.eye(holes.shape[0])}
    kept = with_fitted_mean(steps, holes, ["t"], lambda x: (np.nan_to_num(x, nan=500), whole))
    assert_allclose(kept["removed_mean"], holes.mean("t"))
