"""How commit 89c33ff made the fixtures in the folder of that name. They are never written again."""

import json
import pickle
import zipfile

import numpy as np
import xarray as xr

import tuckeralt as ta

from . import write_fixtures as first
from . import write_fixtures_20136e7 as third
from .write_fixtures_cc597c6 import listed, samples, summary

FOLDER = first.FOLDER / "89c33ff"
MODULES = [*third.MODULES, ".analysis"]
DIMS = "time", "y", "x"


def saturated():
    """Bytes that reach both ends of their range, so that the packed file clips its values."""
    return np.clip(60 * samples() - 60, 0, 255).astype(np.uint8)


def labelled():
    values = np.where(third.observed(), samples(), np.nan)
    return xr.DataArray(values, {"time": 2000 + np.arange(12), "y": list("abcde")}, DIMS)


def model_summary(model):
    """The values that an analysis model gives, and its error."""
    parts = model.reconstruct(), model.core, model.transform(labelled())
    return [*(listed(part.values) for part in parts), [model.relative_error]]


def write():
    third.FOLDER = FOLDER  # an instance of each class that the third release had
    third.write()
    first.write_surface(FOLDER / "surface.json", MODULES)

    clipped = ta.pack(saturated(), FOLDER / "clipped.tucker", error=0.1)
    clipped.save(FOLDER / "clipped.npz")
    named = ta.tucker(xr.DataArray(samples(), dims=DIMS), {"time": 3, "x": 2})
    named.save(FOLDER / "named.npz")
    weights = xr.DataArray([1.0, 2, 3, 2], dims="x")
    model = ta.analysis.fit(labelled(), 2, center="time", weights=weights).rotate("y")
    model.to_dataset().to_netcdf(FOLDER / "analysis.nc")

    functions = {name: getattr(ta.analysis, name) for name in ta.analysis.__all__}
    objects = {"clipped": clipped, "named": named, "Model": model, "analysis": functions}
    with zipfile.ZipFile(FOLDER / "pickles.zip", "a", zipfile.ZIP_DEFLATED) as archive:
        for name, value in objects.items():
            archive.writestr(name, pickle.dumps(value))

    expected = json.loads((FOLDER / "expected.json").read_text())
    expected |= {"clipped": summary(clipped), "named": summary(named)}
    expected["Model"] = model_summary(model)
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items()]
    (FOLDER / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write()
