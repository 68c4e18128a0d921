"""Labels that NetCDF and Zarr cannot hold, as plain coordinates and notes that bring them back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

Note = dict[str, Any]
"""A coordinate's `kind`, and what else its type has. An empty one means that it is plain."""


def plain(dataset: xr.Dataset) -> tuple[xr.Dataset, dict[str, Note]]:
    """The dataset with plain coordinates, and a note for each that was not."""
    stacked = {
        str(dim): index
        for dim, index in dataset.indexes.items()
        if dim in dataset.dims and isinstance(index, pd.MultiIndex)
    }
    indexes: dict[Any, Any] = dict(dataset.indexes)
    indexes |= {name: i.get_level_values(name) for i in stacked.values() for name in i.names}
    dataset, notes = dataset.reset_index(list(stacked)), {}
    for name, coord in list(dataset.coords.items()):
        if coord.ndim > 1:
            continue
        index, parts = indexes.get(name), dict[str, Any]()
        index = (
            pd.Index(coord.data if coord.ndim else [coord.values[()]]) if index is None else index
        )
        if note := _taken_apart(index, str(name), coord.dims, parts):
            notes[str(name)] = note
            dataset = dataset.drop_vars([name]).assign_coords(parts)
            dataset[name].attrs = coord.attrs
    return dataset, notes | {d: {"kind": "stacked", "levels": i.names} for d, i in stacked.items()}


def with_types(dataset: xr.Dataset, notes: dict[str, Note]) -> xr.Dataset:
    """The inverse of `plain`."""
    typed: dict[str, Any] = {}
    for name, note in notes.items():
        if note["kind"] == "stacked":
            levels = [typed.get(level, dataset[level].values) for level in note["levels"]]
            index = pd.MultiIndex.from_arrays(levels, names=note["levels"])
            coords = xr.Coordinates.from_pandas_multiindex(index, name)
            dataset = dataset.drop_vars(note["levels"]).assign_coords(coords)
        else:
            old, used = dataset[name], list[str]()
            typed[name] = labels = _put_together(dataset, name, note, used)
            new = old.dims, labels if old.ndim else np.array(labels[0], object), old.attrs
            dataset = dataset.drop_vars(used).assign_coords({name: new})
    return dataset


def _taken_apart(index: Any, name: str, dims: Any, parts: dict[str, Any]) -> Note:
    """Put plain variables for these labels into `parts`, the chief one under `name`."""
    if index.dtype == object:
        index = pd.Index(index.tolist(), tupleize_cols=False)  # which finds their type
    if isinstance(index, pd.CategoricalIndex):
        listed = f"{name}_categories"
        return {
            "kind": "categories",
            "ordered": bool(index.ordered),
            "values": _taken_apart(pd.Index(np.asarray(index)), name, dims, parts),
            "categories": _taken_apart(index.categories, listed, (listed,), parts),
        }
    if isinstance(index, pd.IntervalIndex):
        _taken_apart(index.right, f"{name}_right", dims, parts)
        ends = _taken_apart(index.left, name, dims, parts)
        return {"kind": "intervals", "closed": index.closed, "ends": ends}
    note: Note = {}
    if isinstance(index, pd.PeriodIndex):
        note, index = {"kind": "periods", "freq": index.freqstr}, index.to_timestamp()
    elif zone := getattr(index, "tz", None):
        note = {"kind": "times", "zone": _zone_name(zone, index), "unit": index.unit}
        index = index.tz_convert(None)
    elif index.inferred_type == "date":
        note, index = {"kind": "dates"}, pd.DatetimeIndex(index)
    parts[name] = dims, np.asarray(index) if dims else np.asarray(index)[0]
    return note


def _put_together(dataset: xr.Dataset, name: str, note: Note, used: list[str]) -> Any:
    """The labels that `_taken_apart` has stored. The names of its variables go into `used`."""
    kind = note.get("kind")
    if kind == "categories":
        values = _put_together(dataset, name, note["values"], used)
        categories = _put_together(dataset, f"{name}_categories", note["categories"], used)
        return pd.CategoricalIndex(values, categories, note["ordered"])
    if kind == "intervals":
        ends = (_put_together(dataset, n, note["ends"], used) for n in (name, f"{name}_right"))
        return pd.IntervalIndex.from_arrays(*ends, note["closed"])
    used.append(name)
    index = pd.Index(np.atleast_1d(dataset[name].values))
    if kind == "periods":
        return index.to_period(note["freq"])
    if kind == "times":
        return index.as_unit(note["unit"]).tz_localize("UTC").tz_convert(note["zone"])
    return pd.Index(index.date) if kind == "dates" else index


def _zone_name(zone: Any, times: Any) -> str:
    """The name of a time zone, or its offset if it has none that pandas would know again."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if file := getattr(zone, "_filename", None):  # dateutil's
        name = f"dateutil/{file}"
    offset = f"{times[0]:%z}"
    return str(name or ("UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"))
