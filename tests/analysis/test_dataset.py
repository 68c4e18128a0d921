"""A model as a `Dataset`, in NetCDF and in Zarr."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tuckeralt import analysis

from .. import textbook as tb

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr|numpy.ndarray size)")


@pytest.mark.parametrize("store", ["netcdf", "zarr", "pickle"])
@pytest.mark.parametrize("kind", ["robust", "complex"])
def test_a_stored_model_is_the_same_model(coast, tmp_path, store, kind):
    coast = coast.assign_coords(depth=(("lat", "station"), tb.gaussian((7, 9))))
    data = coast * (1 + 2j) if kind == "complex" else coast
    options = {
        "scale": "time",
        "weights": np.cos(np.deg2rad(coast.lat)),
        "robust": kind == "robust",
    }
    model = analysis.fit(data, {"lat": 3, "station": 3}, center="time", **options).rotate("lat")
    if store == "pickle":
        again = pickle.loads(pickle.dumps(model))
    else:
        getattr(model.to_dataset(), f"to_{store}")(path := tmp_path / f"model.{store}")
        with xr.open_dataset(path, engine=store.replace("cdf", "cdf4")) as dataset:
            again = analysis.from_dataset(dataset)
    xr.testing.assert_identical(again.reconstruct(), model.reconstruct())
    assert "depth" in again.reconstruct().coords
    xr.testing.assert_allclose(again.transform(data), model.transform(data))
    xr.testing.assert_allclose(again.rotate().core, model.rotate().core)
    pd.testing.assert_frame_equal(again.slices("lat"), model.slices("lat"))
    assert again.relative_error == model.relative_error


def test_version_1_opens_and_xarray_alone_can_expand_it():
    """The file holds a fit to 280 + t y x, centred over t, with the point y = x = 1 as land."""
    dataset = xr.load_dataset(Path(__file__).with_name("version_1.nc"))
    expected = (280 + dataset.t * dataset.y * dataset.x).where(dataset.y + dataset.x > 2)
    assert_allclose(analysis.from_dataset(dataset).reconstruct(), expected)
    parts = [dataset.tucker_core, dataset.factor_t, dataset.factor_y, dataset.factor_x]
    model = xr.dot(*parts, dim=dataset.tucker_core.dims)
    back = model / dataset.entry_weights + dataset.removed_mean
    assert_allclose(back, expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.assign_attrs(tuckeralt_analysis_version=2), "version 2.*upgrade"),
        (lambda d: d.drop_attrs(), "not a tuckeralt model"),
        (lambda d: d.drop_vars("removed_mean"), "lacks 'removed_mean'"),
    ],
)
def test_another_dataset_is_refused(field, change, words):
    with pytest.raises(ValueError, match=words):
        analysis.from_dataset(change(analysis.fit(field, 2, center="time").to_dataset()))


DAYS = pd.date_range("2021-03-20", periods=24)
BINS = pd.cut(np.arange(24) + 0.5, np.arange(26))


@pytest.mark.parametrize("store", ["netcdf", "zarr"])
@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2001", periods=24, freq="M"),
        pd.period_range("2001", periods=24, freq="Q-MAR"),
        DAYS.tz_localize("Europe/Oslo"),
        DAYS.tz_localize("+05:30"),
        pd.Index(DAYS.date),
        pd.CategoricalIndex(BINS),
        pd.interval_range(DAYS[0], periods=24, closed="left"),
    ],
    ids=["months", "quarters", "zone", "offset", "dates", "bins", "intervals"],
)
@pytest.mark.parametrize("form", ["plain", "stacked", "table"])
def test_the_labels_of_pandas_survive(field, tmp_path, store, labels, form):
    data = field.assign_coords(time=labels)
    data = {"plain": data, "stacked": data.stack(p=["time", "lat"]), "table": data.to_series()}[
        form
    ]
    model = analysis.fit(data, 2)
    getattr(model.to_dataset(), f"to_{store}")(path := tmp_path / f"model.{store}")
    with xr.open_dataset(path, engine=store.replace("cdf", "cdf4")) as dataset:
        again = analysis.from_dataset(dataset)
    xr.testing.assert_identical(again.reconstruct(), model.reconstruct())
    xr.testing.assert_allclose(again.transform(data), model.transform(data))


@pytest.mark.parametrize("name", ["entry_weights", "removed_mean", "residual_lat", "is_outlier"])
@pytest.mark.parametrize("center", [None, "time"])
def test_a_coordinate_may_have_the_name_of_a_part_of_the_model(field, name, center):
    options = {"center": center, "weights": 1 + abs(field.lat) if center else None}
    data, expected = field.assign_coords({name: field.lat / 7}), analysis.fit(field, 3, **options)
    model = analysis.from_dataset(analysis.fit(data, 3, **options).to_dataset())
    xr.testing.assert_allclose(
        model.reconstruct(), expected.reconstruct().assign_coords(data.coords)
    )
    assert_allclose(model.transform(data), expected.core, atol=1e-3)
    assert model.outliers is None
