"""Which holes are filled, weights of zero, and scores, against planted truth."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tuckeralt.analysis import fit, from_dataset
from tuckeralt.diagnostics import align, canonical_angles

from .. import textbook as tb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LABELS = {"time": np.arange(40), "lat": np.linspace(-90, 90, 19, dtype="f4"), "lon": np.arange(24)}
SIGNAL = tb.low_rank((40, 19, 24), (3, 4, 4))
CLEAN = xr.DataArray(SIGNAL / SIGNAL.std(), LABELS)
NOISY = CLEAN + 0.02 * tb.gaussian(CLEAN.shape, seed=4) / tb.gaussian(999).std()
DRAWS = xr.DataArray(np.random.default_rng(0).random((19, 24)), dims=["lat", "lon"])
WEIGHTS = np.sqrt(np.cos(np.deg2rad(CLEAN.lat)).clip(0))


@pytest.mark.parametrize("fill", [False, True])
@pytest.mark.parametrize(
    ("maps", "sea", "center"), [(40, 0.8, ["lat", "lon"]), (40, 0.8, None), (4, 0.3, None)]
)
def test_land_has_no_value_where_each_point_has_its_own_loadings(maps, sea, center, fill):
    data = NOISY[:maps].where(sea > DRAWS)
    model = from_dataset(fit(data, {"time": 2}, center=center).to_dataset())
    assert_array_equal(model.reconstruct(fill=fill).isnull(), data.isnull())


@pytest.mark.parametrize(("maps", "sea", "center"), [(40, 0.8, ["lat", "lon"]), (4, 0.5, None)])
def test_land_is_left_open_by_default(maps, sea, center):
    data = NOISY[:maps].where(sea > DRAWS)
    assert_array_equal(fit(data, (2, 4, 4), center=center).reconstruct().isnull(), data.isnull())


def test_missed_visits_are_filled_on_request():
    model = fit(data := NOISY.where(DRAWS < 0.9), (3, 4, 4))
    assert_array_equal(model.reconstruct().isnull(), data.isnull())
    assert_allclose(model.reconstruct(fill=True), CLEAN, atol=0.05)


def test_a_point_with_fewer_entries_than_components_keeps_its_holes():
    data = NOISY.copy()
    data[2:, 5, 5] = data[7, 8, 9] = np.nan
    with pytest.warns(UserWarning, match="not determined") as caught:
        back = fit(data, {"time": 3}).reconstruct(fill=True)
    assert any("at 38 of the holes" in str(each.message) for each in caught)
    assert back.isnull().sum() == back[2:, 5, 5].isnull().sum() == 38


def test_one_hole_beside_the_land_of_real_data(data):
    with xr.open_dataset(data / "ostia_monthly.nc") as file:
        field = file.surface_temperature.load()
    truth, field[5, 9, 200] = field[5, 9, 200].item(), np.nan
    back = fit(field, (5, 5, 20), center="time").reconstruct()
    assert back[5, 9, 200] == pytest.approx(truth, abs=1)
    assert back.isnull().sum() == field.isnull().sum() - 1


def test_auto_sees_through_weights_whether_they_even_the_noise_out_or_not():
    assert fit(NOISY, "auto", weights=WEIGHTS).core.shape == (3, 4, 4)
    levels = xr.DataArray(np.geomspace(1, 30, 24), dims="lon")
    uneven = CLEAN + levels * (NOISY - CLEAN)
    assert fit(uneven, "auto", weights=1 / levels).core.shape == (3, 4, 4)


def test_weights_that_are_nan_at_a_pole_get_the_recipe():
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match=r"lat=-90.*clip\(0\)"):
        fit(NOISY, 3, weights=np.sqrt(np.cos(np.deg2rad(CLEAN.lat))))


@pytest.mark.parametrize("center", [None, "time", "lon"])
def test_an_entry_of_weight_zero_is_missing(center):
    good = xr.DataArray(np.random.default_rng(1).random(NOISY.shape) < 0.9, LABELS)
    model = fit(NOISY.where(good, 999), (3, 4, 4), center=center, weights=1.0 * good)
    expected = fit(NOISY.where(good), (3, 4, 4), center=center)
    assert_allclose(model.reconstruct(), expected.reconstruct().where(good), atol=1e-6)


@pytest.mark.parametrize("rank", [{"time": 3}, {"time": 3, "lat": 4}, (3, 4, 4)])
def test_scores_are_the_least_squares_weights_of_the_patterns(rank):
    model = fit(old := NOISY[:20], rank, center="time", tol=1e-10)
    assert_allclose(model.scores(old, "time"), model.factors["time"], atol=1e-6)
    new = NOISY[20:].assign_coords(time=old.time).where(DRAWS < 0.9)  # on the same dates
    patterns = xr.dot(model.factors["time"], model.reconstruct() - old.mean("time"), dim="time")
    seen = (DRAWS < 0.9).values
    anomalies = (new - old.mean("time")).values[:, seen]
    expected = np.linalg.lstsq(patterns.values[:, seen].T, anomalies.T)[0].T
    found = model.scores(new[:, ::-1].transpose("lon", "time", "lat"), "time")
    assert found.dims == ("time", "time_component")
    assert_allclose(found, expected, atol=1e-8)
    assert_allclose(model.scores(new[3], "time"), expected[3], atol=1e-8)


def test_scores_that_cannot_be_had():
    model = fit(NOISY, {"time": 3})
    with pytest.raises(ValueError, match="'lat' stayed whole"):
        model.scores(NOISY, "lat")
    with pytest.raises(ValueError, match="label 24 along 'lon'"):
        model.scores(NOISY.assign_coords(lon=NOISY.lon + 1), "time")
    with pytest.warns(UserWarning, match="scores of 40 of the 40"):
        model.scores(NOISY[:, :1, :2], "time")


def test_angles_match_labelled_factors_by_their_labels():
    first, second = (fit(x, 4).factors["lat"] for x in (NOISY, NOISY[:, ::-1]))
    for other in second, second.T, second.to_pandas():
        assert canonical_angles(first, other).max() < 1e-3
    assert_allclose(align(first, second), first, atol=1e-3)
    with pytest.raises(ValueError, match="only one of x and y has the label"):
        canonical_angles(first, second.assign_coords(lat=second.lat + 1))


def test_fits_in_threads_leave_the_warning_filters_alone():
    data, before = (
        NOISY[:12].where(np.random.default_rng(0).random((12, 19, 24)) < 0.9),
        [*warnings.filters],
    )
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda rank: fit(data, rank, center="time"), [1, 2, 3, 2] * 2))
    assert warnings.filters == before


@pytest.mark.parametrize(("maps", "share"), [(8, 0.4), (12, 0.3)])
def test_a_few_centred_maps_with_many_holes_are_filled_exactly(maps, share):
    truth = xr.DataArray(tb.low_rank((maps, 30, 20), (2, 3, 3)), dims=["time", "lat", "lon"])
    seen = np.random.default_rng(0).random(truth.shape) < share
    filled = fit(truth.where(seen), (2, 3, 3), center="time").reconstruct()
    assert abs(filled - truth).max() < 1e-4 * truth.std()
