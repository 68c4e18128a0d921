"""The user's data as a `DataArray`, and matching two arrays by their labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tuckeralt_backends import owner


def labelled(data: Any, what: str = "data", dims: Sequence[str] = ()) -> xr.DataArray:
    """In double precision and in memory, with NaN for what is missing.

    A plain array takes the names `dims`, if it has as many dimensions.
    """
    if isinstance(data, xr.Dataset):
        raise TypeError(f"{what} is a Dataset: pick one of its variables, {list(data.data_vars)}")
    if isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{what} is a DataFrame. For a long table, pass table.set_index([its label columns])"
            "[its value column]. For a matrix, pass table.stack()"
        )
    if isinstance(data, pd.Series):
        data = _from_series(data, what)
    elif not isinstance(data, xr.DataArray):
        if not isinstance(data, np.ndarray) and (holder := owner(data)):
            data = holder.to_numpy(data)
        values = np.ma.filled(_numbers(np.ma.asarray(data), what), np.nan)
        data = xr.DataArray(values, dims=dims if len(dims) == values.ndim else None)
    for dim in data.dims:
        if not isinstance(dim, str) or data.dims.count(dim) > 1:
            raise ValueError(f"the dimensions of {what} need distinct names; got {data.dims}")
        if (index := data.indexes.get(dim)) is not None and not index.is_unique:
            label = index[index.duplicated()].tolist()[0]
            raise ValueError(f"{what} has the duplicate label {label!r} along {dim!r}")
    array: xr.DataArray = data.copy(deep=False, data=_numbers(data.values, what)).compute()
    if (infinite := xr.ufuncs.isinf(array)).any():
        raise ValueError(
            f"{what} is infinite at {first_place(infinite)}. NaN marks a missing entry"
        )
    return array


def _numbers(values: Any, what: str) -> Any:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{what} must be a dense array of numbers; got the dtype {values.dtype}")
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def _from_series(series: Any, what: str) -> xr.DataArray:
    """A combination of labels that the table does not list is missing."""
    index = series.index
    if (blank := index.to_frame(index=False).isna().any()).any():
        raise ValueError(f"{what} has a row with no label for {blank.idxmax()!r}")
    if not index.is_unique:
        raise ValueError(
            f"{what} has duplicate labels: {index[index.duplicated()].tolist()[0]!r} is listed "
            "more than once. Average such rows first, or add a level that tells them apart"
        )
    try:
        values = pd.to_numeric(series)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold numbers: {error}") from error
    values = values.to_numpy(complex if values.dtype.kind == "c" else float, na_value=np.nan)
    names = [f"dim_{i}" if name is None else str(name) for i, name in enumerate(index.names)]
    levels = [pd.factorize(index.get_level_values(i), sort=True) for i in range(index.nlevels)]
    array = np.full([len(labels) for _, labels in levels], np.nan, values.dtype)
    array[tuple(codes for codes, _ in levels)] = values
    plain = (np.asarray(labels) for _, labels in levels)
    coords = [pd.Index(x.tolist(), tupleize_cols=False) if x.dtype == object else x for x in plain]
    return xr.DataArray(array, coords, names, series.name)


def named(value: Any, dims: Sequence[Any], what: str) -> list[str]:
    """One dimension or several, each given by its name or its position."""
    if value is None or isinstance(value, bool):
        if value:
            raise TypeError(f"{what} takes dimensions, from among {tuple(dims)}; got True")
        return []
    found = []
    for item in value if isinstance(value, Iterable) and not isinstance(value, str) else [value]:
        if isinstance(item, int | np.integer) and -len(dims) <= item < len(dims):
            item = dims[int(item)]
        if item not in dims:
            raise ValueError(f"{what} names {item!r}, but the dimensions are {tuple(dims)}")
        if item in found:
            raise ValueError(f"{what} names {item!r} twice")
        found.append(item)
    return found


def ranks_by_name(rank: Any, dims: Sequence[Any], what: str) -> dict[str, Any] | None:
    """In the order of the dimensions, if `rank` gives each of them its own."""
    if isinstance(rank, Mapping):
        given = dict(zip(named(rank.keys(), dims, what), rank.values(), strict=True))
        return {dim: given[dim] for dim in dims if dim in given}
    if isinstance(rank, str) or not isinstance(rank, Sequence | np.ndarray):
        return None
    if len(rank) != len(dims):
        raise ValueError(f"{what} has {len(rank)} entries, but the dimensions are {tuple(dims)}")
    return dict(zip(dims, rank, strict=True))


def unknown_labels(array: xr.DataArray, reference: Any, dim: Any) -> str | None:
    """In words, what `array` has along a dimension that `reference` lacks, if anything."""
    ours, theirs = array.indexes.get(dim), reference.indexes.get(dim)
    if ours is None or theirs is None:
        size, expected = array.sizes[dim], reference.sizes[dim]
        return None if size == expected else f"{size} entries along {dim!r}, and not {expected}"
    unknown = ours[theirs.get_indexer(ours) < 0]
    return f"the label {unknown.tolist()[0]!r} along {dim!r}" if len(unknown) else None


def taken_like(array: xr.DataArray, other: xr.DataArray) -> xr.Variable:
    """The entries of `array` that have the labels of `other`, in that order. It must have them."""
    shared = [dim for dim in array.dims if dim in array.indexes and dim in other.indexes]
    places = {dim: array.indexes[dim].get_indexer(other.indexes[dim]) for dim in shared}
    return array.variable.isel(places)


def reindexed(array: xr.DataArray, reference: xr.Dataset, dim: str) -> xr.DataArray:
    """With the labels of `reference` along a dimension, and NaN for those that it lacks."""
    if dim not in array.indexes or dim not in reference.indexes:
        return array
    places = array.indexes[dim].get_indexer(reference.indexes[dim])
    taken = array.isel({dim: places}).where(xr.Variable(dim, places >= 0))
    return taken.assign_coords(reference[dim].reset_coords(drop=True).coords)


def first_place(flags: xr.DataArray) -> str:
    """The labels of the first true entry, and how many more there are."""
    places = np.argwhere(flags.values)
    pairs = zip(flags.dims, places[0], strict=True)
    labels = ", ".join(f"{dim}={flags[dim].values[at]}" for dim, at in pairs) or "every entry"
    return labels + f" (and {len(places) - 1:,} more)" * (len(places) > 1)
