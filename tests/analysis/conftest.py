import numpy as np
import pandas as pd
import pytest
import xarray as xr

from .. import textbook as tb


@pytest.fixture
def field():
    """Temperatures with a mean, some patterns and noise, on a labelled grid."""
    values = 280 + 30 * tb.low_rank((24, 7, 9), (4, 3, 3), noise=1e-3) + tb.gaussian((7, 9))
    coords = {
        "time": pd.date_range("2001", periods=24, freq="MS"),
        "lat": np.linspace(60, -60, 7),
        "station": list("abcdefghi"),
    }
    return xr.DataArray(values, coords, list(coords), "sst", {"units": "K"})


@pytest.fixture
def coast(field):
    """The same with land, a station that never reported, and scattered holes."""
    field[:, :2, :2] = field[:, :, 5] = np.nan
    return field.where(np.random.default_rng(0).random(field.shape) < 0.9)
