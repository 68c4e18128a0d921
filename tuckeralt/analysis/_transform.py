"""New data, matched to a model by its labels and expressed in its components."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from .. import History, TuckerResult, non_negative_tucker
from .._base.warn import warn
from . import _layout, _preprocessing
from ._components import unfolded
from ._labels import reindexed, taken_like, unknown_labels

OTHER_DATA = 0.01  # of the core: the data of the fit gives it back more closely than this


def transformed(dataset: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    dims, compressed = _layout.dims_in(dataset), _layout.dims_in(dataset, "compressed_dims")
    samples = _sample_dims(dataset, array)
    projected = [dim for dim in compressed if dim not in samples]
    has_scores = not projected and len(compressed) == 1 and samples == compressed
    for dim in set(dims) - set(samples) if has_scores else projected:
        array = reindexed(array, dataset, dim)
    array = array.transpose(..., *(dim for dim in dims if dim in array.dims))
    values = _preprocessing.applied(_steps(dataset, array, samples), array.variable)
    if np.isnan(values).all():
        raise ValueError("the new data has no observed entry where the model has one")
    if has_scores:
        return _scores(dataset, array.copy(data=values), compressed[0])
    core = _core_of(dataset, values, {array.dims.index(dim): dim for dim in projected})
    names = [f"{dim}_component" if dim in projected else dim for dim in array.dims]
    coords = {name: c for name, c in array.coords.items() if not set(c.dims) & set(projected)}
    coords |= {dim: dataset.indexes[dim] for dim in names if dim not in array.dims}
    for dim in set(projected) & set(_layout.dims_in(dataset, "centred_dims")):
        own = dataset[_layout.CORE].values
        if core.shape != own.shape or (dim in array.indexes and dim in dataset.indexes):
            continue
        if np.linalg.norm(np.nan_to_num(core) - own) > OTHER_DATA * np.linalg.norm(own):
            warn(
                f"the new data has as many entries along {dim!r} as the fit, and no labels to "
                "tell them apart, so they are taken for the same. If they are new samples, "
                "label both, or pass another number of them"
            )
    return xr.DataArray(core, coords, names, _layout.CORE)


def _sample_dims(dataset: xr.Dataset, array: xr.DataArray) -> list[str]:
    """Those along which the data has other samples than the fit had."""
    centred, found = _layout.dims_in(dataset, "centred_dims"), []
    for dim in _layout.dims_in(dataset):
        unknown = unknown_labels(array, dataset, dim) if dim in array.dims else f"no {dim!r}"
        if unknown and f"factor_{dim}" in dataset and dim not in centred:
            raise ValueError(
                f"the new data has {unknown}, which does not match the model. New samples go "
                "along a dimension that the fit left out of its rank, or centred over"
            )
        if unknown or (centred == [dim] and array.sizes[dim] < dataset.sizes[dim]):
            found.append(dim)
    return found


def _steps(dataset: xr.Dataset, array: xr.DataArray, samples: list[str]) -> _preprocessing.Steps:
    steps = {name: dataset[name] for name in _preprocessing.STEPS if name in dataset}
    for name, step in steps.items():
        for dim in set(step.dims) & set(samples):
            unknown = unknown_labels(array, dataset, dim) if dim in array.dims else f"no {dim!r}"
            if unknown:
                raise ValueError(
                    f"the new data has {unknown}, which does not match the model: its {name} "
                    f"varies along {dim!r}, and is known only for the labels of the fit. To take "
                    "new samples there, centre, scale or weight each yourself before the fit"
                )
    return {name: taken_like(step, array) for name, step in steps.items()}


def _core_of(dataset: xr.Dataset, values: Any, dims: dict[int, str]) -> Any:
    factors, seen = [dataset[f"factor_{dim}"].values for dim in dims.values()], ~np.isnan(values)
    if not factors:
        return values
    modes, rank = tuple(dims), [factor.shape[1] for factor in factors]
    is_empty = ~seen.any(modes, keepdims=True)
    values, mask = np.where(seen, values, 0), None if (seen | is_empty).all() else seen | is_empty
    if dataset.attrs["non_negative"]:
        given: dict[str, Any] = {"modes": modes, "fixed": modes, "init": factors, "mask": mask}
        core = non_negative_tucker(values, rank, **given).core
    else:
        core = TuckerResult(
            core=np.zeros((1,) * values.ndim, dataset[_layout.CORE].dtype), factors=factors,
            modes=modes, relative_error=0, converged=True, passes=0, history=History([], [], []),
        ).transform(values, mask)  # fmt: skip
    return np.where(is_empty, np.nan, core)


def _scores(dataset: xr.Dataset, array: xr.DataArray, dim: str) -> xr.DataArray:
    """Where only the samples have a factor: the rows that it would have for the new ones."""
    from scipy.optimize import nnls

    dims = _layout.dims_in(dataset)
    patterns = unfolded(_layout.components_in(dataset).core, dims.index(dim)).T
    array = array.transpose(..., *(others := [other for other in dims if other != dim]))
    rows = array.values.reshape(-1, len(patterns))
    scores = np.full((len(rows), patterns.shape[1]), np.nan, np.result_type(rows, patterns))
    for score, row in zip(scores, rows, strict=True):
        if (seen := ~np.isnan(row)).any():
            solve: Any = nnls if dataset.attrs["non_negative"] else np.linalg.lstsq
            score[:] = solve(patterns[seen], row[seen])[0]
    kept, name = array.isel(dict.fromkeys(others, 0), drop=True), f"{dim}_component"
    coords = {**kept.coords, name: dataset.indexes[name]}
    return xr.DataArray(scores.reshape(*kept.shape, -1), coords, (*kept.dims, name), "scores")
