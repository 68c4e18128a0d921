"""Fits of labelled data, against xeofs, the SVD and the hat matrix."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xeofs
from numpy.testing import assert_allclose, assert_array_equal

from tuckeralt import analysis

from .. import textbook as tb

RANK = {"time": 4, "lat": 3, "station": 3}


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("scale", [None, "time"])
def test_a_matrix_gives_the_eofs_of_xeofs(field, scale):
    matrix, weights = field.isel(station=0, drop=True), np.cos(np.deg2rad(field.lat)) ** 0.5
    peer = xeofs.single.EOF(2, use_coslat=True, standardize=bool(scale), solver="full")
    peer.fit(matrix, "time")
    model = analysis.fit(matrix, 2, center="time", scale=scale, weights=weights[::-1])
    assert_allclose(model.explained_variance["time"], peer.explained_variance_ratio())
    assert_allclose(*xr.align(abs(model.factors["lat"]), abs(peer.components().T)), atol=1e-7)
    expected = peer.inverse_transform(peer.scores())
    xr.testing.assert_allclose(*xr.align(model.reconstruct(), expected.transpose(*matrix.dims)))


def test_the_variance_is_counted_on_the_sea_alone(data):
    with xr.open_dataset(data / "ostia_monthly.nc") as file:
        months = file.surface_temperature.load().groupby("time.month")
    model = analysis.fit(anomalies := months - months.mean(), (10, 10, 60))
    assert_allclose(model.explained_variance["time"][:3], [0.659, 0.139, 0.046], atol=5e-4)
    assert_array_equal(model.reconstruct().isnull(), anomalies.isnull())


def test_the_arrays_carry_the_labels_and_the_shares_add_up(coast):
    model = analysis.fit(coast, RANK, center="time", scale=("time", "lat"))
    assert model.core.dims == ("time_component", "lat_component", "station_component")
    for dim, shares in model.explained_variance.items():
        assert model.factors[dim].indexes[dim].equals(coast.indexes[dim])
        assert shares.values.tolist() == sorted(shares.values, reverse=True)
        assert shares.sum() == pytest.approx(1 - model.relative_error**2, abs=2e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("center", [None, "time"])
def test_holes_are_filled_in_and_land_is_not(field, center):
    whole = field - field.mean("time") if center is None else field
    holed = whole.copy()
    holed[:, :2, :2] = holed[:, :, 5] = holed[3, 4, 7] = holed[9, :, 1] = np.nan
    back = analysis.fit(holed, RANK, center=center).reconstruct()
    assert (back.name, back.attrs["units"]) == ("sst", "K")
    xr.testing.assert_allclose(back, whole.where(holed.notnull().any("time")), atol=0.7)


def test_every_kind_of_input_gives_one_model(coast):
    expected = analysis.fit(coast, (4, 3, 3), center="time")
    table = coast.to_series().dropna().sample(frac=1, random_state=0)
    from_table = analysis.fit(table, RANK, center="time").reconstruct()
    assert_allclose(from_table.reindex_like(coast), expected.reconstruct(), atol=1e-3)
    for plain in coast.values, np.ma.masked_invalid(coast.values):
        model = analysis.fit(plain, (4, 3, 3), center="dim_0")
        assert_allclose(model.reconstruct(), expected.reconstruct())


def test_new_data_is_matched_by_its_labels(field):
    options = {"center": "time", "scale": "time", "weights": np.cos(np.deg2rad(field.lat))}
    model = analysis.fit(field[:18], {"lat": 3, "station": 3}, **options)
    shuffled = field[:, ::-1, [3, 1, 0, 2, 8, 7, 6, 5, 4]].transpose("station", "time", "lat")
    scores = model.transform(shuffled)
    xr.testing.assert_allclose(scores[:18], model.core)
    old = field[:18]
    new = (field - old.mean("time")) / old.std("time") * options["weights"]
    expected = xr.dot(new, *model.factors.values(), dim=["lat", "station"])
    xr.testing.assert_allclose(scores, expected)
    xr.testing.assert_allclose(model.transform(field[20]), expected[20])
    holed = field.where(field.station != "c")
    xr.testing.assert_allclose(model.transform(field.drop_sel(station="c")), model.transform(holed))
    everything = analysis.fit(old, RANK, **options)
    xr.testing.assert_allclose(everything.transform(old[::-1]), everything.core)
    assert everything.transform(field[18:]).dims[0] == "time"
    with pytest.raises(ValueError, match="label 'z' along 'station'"):
        model.transform(field.assign_coords(station=list("abcdefghz")))


@pytest.mark.parametrize("rank", [RANK, {"lat": 2, "station": 2}])
def test_leverage_is_the_hat_matrixs_and_the_residual_finds_the_odd_sample(field, rank):
    field[7] += 0.5 * tb.gaussian((7, 9), seed=5)
    model = analysis.fit(field, rank | {"station": 3, "lat": 3}, center="time")
    table = model.slices("time")
    scores = model.factors.get("time", model.core).values.reshape(24, -1)
    hat = scores @ np.linalg.inv(scores.T @ scores) @ scores.T
    assert_allclose(table["leverage"], hat.diagonal())
    assert_allclose(table["residual"], ((field - model.reconstruct()) ** 2).sum(["lat", "station"]))
    assert table["residual"].idxmax() == field.indexes["time"][7]


def test_a_robust_fit_keeps_the_spikes_out_of_the_mean(field):
    spiked = field.copy()
    spiked[3, 2, 1], spiked[17, 5, 8] = 9999, 0
    model = analysis.fit(spiked, (5, 4, 4), center="time", robust=True)
    assert model.outliers[3, 2, 1] & model.outliers[17, 5, 8]
    assert abs(model.reconstruct() - field).max() < 0.3
    assert model.slices("time")["residual"].argmax() == 3


def test_a_non_negative_fit():
    tensor = tb.non_negative((12, 10, 9), (2, 2, 2))
    model = analysis.fit(tensor, 2, non_negative=True)
    assert min(array.min() for array in [model.core, *model.factors.values()]) >= 0
    assert_allclose(model.reconstruct(), tensor, atol=1e-2)
    assert_allclose(
        model.transform(2 * tensor), 2 * model.core, atol=1e-2 * model.core.max().item()
    )
    with pytest.raises(ValueError, match="negative"):
        model.rotate()


def test_the_factors_are_drawn_over_their_labels(field):
    model = analysis.fit(field, RANK, center="time")
    _, lat, station = model.plot().axes
    assert_allclose(lat.lines[1].get_xydata().T, [field.lat[::-1], model.factors["lat"][::-1, 1]])
    assert [label.get_text() for label in station.get_xticklabels()] == list("abcdefghi")


TWICE = pd.Series([1, 2], pd.MultiIndex.from_tuples([("a", 1), ("a", 1)]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: analysis.fit(x, {"depth": 2}), "rank names 'depth'"),
        (lambda x: analysis.fit(x, 2, center="month"), "center names 'month'"),
        (lambda x: analysis.fit(x, {"lat": 8}), "rank of 'lat' is 8"),
        (lambda x: analysis.fit(x, 2).slices("day"), "'day'"),
        (lambda x: analysis.fit(x, {"lat": 2}).rotate("time"), "'time' stayed whole"),
        (lambda x: analysis.fit(x[:, :, [0, 1, 1]], 2), "duplicate label 'b' along 'station'"),
        (lambda x: analysis.fit(TWICE, 1), r"duplicate labels: \('a', 1\)"),
        (lambda x: analysis.fit(x.where(x.lat != 20, 0.1), 2, scale="time"), "variance.*lat=20"),
        (lambda x: analysis.fit(x, 2, weights=x.lat), "negative or NaN at lat=-20"),
        (lambda x: analysis.fit(x, 2, weights=abs(x.lat[1:])), "label 60.0 along 'lat'"),
        (lambda x: analysis.fit(x, 2, weights=np.ones(7)), "must be a DataArray"),
        (lambda x: analysis.fit(x.where(x.lat != 0, np.inf), 2), "infinite at .*lat=0"),
        (lambda x: analysis.fit(x.to_dataset(), 2), "pick one"),
        (lambda x: analysis.fit(x, 2, center="time", non_negative=True), "takes no center"),
    ],
)
def test_bad_input_is_named(field, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(field)
