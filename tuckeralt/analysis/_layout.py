"""The names in the `Dataset` that holds a model. docs/analysis.md describes this stored format."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._base.warn import warn
from . import _coordinates
from ._components import Components

MARK, VERSION = "tuckeralt_analysis_version", 1
CORE, OBSERVED_CORE, OUTLIERS = "tucker_core", "observed_core", "is_outlier"
UNDETERMINED, RENAMED, TYPES = "is_undetermined", "renamed_coords", "coord_types"
PARTS = "real_and_imaginary"
KEPT_ATTRIBUTES = "units", "long_name", "standard_name"


def dims_in(dataset: xr.Dataset, key: str = "dims") -> list[str]:
    """A list of dimensions. It is stored as JSON, since NetCDF's lists of text are not portable."""
    return list(json.loads(dataset.attrs[key]))


def with_coords(
    variables: Mapping[str, Any], array: xr.DataArray, compressed: Sequence[str]
) -> xr.Dataset:
    """Our variables on the data's coordinates. One that has the name of a variable gets another."""
    own = {*variables, CORE, OBSERVED_CORE, *(f"{dim}_component" for dim in compressed)}
    own |= {f"{part}_{dim}" for dim in compressed for part in ("factor", "explained_variance")}
    if taken := sorted(own.intersection(map(str, array.dims))):
        raise ValueError(f"the model needs the name {taken[0]!r}, so rename that dimension")
    renamed = {name: f"data_{name}" for name in map(str, array.coords) if name in own}
    coords = array.coords.to_dataset().copy(deep=True).rename(renamed).coords
    return xr.Dataset(variables, coords, {RENAMED: json.dumps(renamed)} if renamed else {})


def for_user(dataset: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """An array on the dataset's coordinates, with these under the names that the data gave them."""
    renamed = json.loads(dataset.attrs.get(RENAMED, "{}"))
    names = {new: old for old, new in renamed.items() if new in array.coords}
    return array.rename(names) if names else array


def with_components(dataset: xr.Dataset, components: Components) -> xr.Dataset:
    dims, dataset = dims_in(dataset), dataset.copy()
    axes = _core_dims(dims, [dims[axis] for axis in components.factors])
    for axis, factor in components.factors.items():
        dataset.coords[axes[axis]] = np.arange(1, factor.shape[1] + 1)
        dataset[f"factor_{dims[axis]}"] = (dims[axis], axes[axis]), factor
        dataset[f"explained_variance_{dims[axis]}"] = axes[axis], components.shares(axis).copy()
    return dataset.assign(
        {CORE: (axes, components.core), OBSERVED_CORE: (axes, components.observed_core)}
    )


def components_in(dataset: xr.Dataset) -> Components:
    dims, compressed = dims_in(dataset), dims_in(dataset, "compressed_dims")
    axes = _core_dims(dims, compressed)
    core, observed = (dataset[name].transpose(*axes).values for name in (CORE, OBSERVED_CORE))
    factors = {dims.index(d): dataset[f"factor_{d}"].transpose(d, ...).values for d in compressed}
    return Components(core, factors, observed)


def _core_dims(dims: Sequence[str], compressed: Sequence[str]) -> list[str]:
    return [f"{dim}_component" if dim in compressed else dim for dim in dims]


def stored(dataset: xr.Dataset) -> xr.Dataset:
    """A copy that any NetCDF file can hold: complex variables get an axis for their two parts."""
    if slashed := [dim for dim in dims_in(dataset) if "/" in dim]:
        warn(f"NetCDF and Zarr cannot store {slashed[0]!r}, since it has a slash. Rename it first")
    dataset, notes = _coordinates.plain(dataset.copy(deep=True))
    dataset.attrs |= {TYPES: json.dumps(notes)} if notes else {}
    for name, array in list(dataset.data_vars.items()):
        if array.dtype.kind == "c":
            dataset[name] = (*array.dims, PARTS), np.stack([array.real, array.imag], -1)
    return dataset


def restored(dataset: Any) -> xr.Dataset:
    """The inverse of `stored`, in memory and checked."""
    if not isinstance(dataset, xr.Dataset):
        kind = type(dataset).__name__
        raise TypeError(f"from_dataset takes a Dataset, as from xarray.open_dataset; got a {kind}")
    if MARK not in dataset.attrs:
        raise ValueError(f"this Dataset is not a tuckeralt model: it has no attribute {MARK!r}")
    if (version := dataset.attrs[MARK]) != VERSION:
        raise ValueError(
            f"the model has format version {version}, and this release reads version {VERSION}: "
            "upgrade tuckeralt"
        )
    copy: xr.Dataset = dataset.compute().copy(deep=True)
    for name, array in list(copy.data_vars.items()):
        if PARTS in array.dims:
            copy[name] = array.isel({PARTS: 0}) + 1j * array.isel({PARTS: 1})
    needed = json.loads(copy.attrs.get("variables", "[]"))
    attributes = "variables", "dims", "compressed_dims", "centred_dims", "relative_error"
    lacking = [name for name in needed if name not in copy]
    if lacking := lacking + [a for a in (*attributes, "non_negative") if a not in copy.attrs]:
        raise ValueError(f"the model is damaged: it lacks {lacking[0]!r}")
    try:
        return _coordinates.with_types(copy, json.loads(copy.attrs.pop(TYPES, "{}")))
    except KeyError as error:
        raise ValueError(f"the model is damaged: it lacks a coordinate ({error})") from error
