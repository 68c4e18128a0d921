"""HDF5 and Zarr."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.extras import require
from ..._tensors.blocks import Region
from .. import npy
from ..entry import Entry, refused


def hdf5(path: Path, stack: ExitStack) -> list[Entry]:
    return [hdf5_entry(path, name, dataset) for name, dataset in hdf5_datasets(path, stack)]


def hdf5_datasets(path: Path, stack: ExitStack) -> list[tuple[str, Any]]:
    h5py, found = require("h5py", "hdf5"), []
    stack.enter_context(h5py.File(path, "r")).visititems(lambda *item: found.append(item))
    return [
        (name, item)
        for name, item in found
        if isinstance(item, h5py.Dataset) and item.shape is not None
    ]


def hdf5_entry(path: Path, name: str, dataset: Any) -> Entry:
    shape, dtype = dataset.shape, dataset.dtype
    if dataset.size and not (dataset.id.get_storage_size() or dataset.is_virtual):
        why = f"the header claims shape {shape}, but the file holds no data for it"
        return refused(path, name, shape, dtype, why)
    if dtype.names != ("real", "imag"):
        return Entry(path, name, shape, dtype, dataset.__getitem__, dataset.chunks)
    joined = np.result_type(dtype["real"], np.complex64)

    def read(region: Region) -> Any:
        pairs = dataset[region]
        slab = pairs["real"].astype(joined)
        slab.imag = pairs["imag"]
        return slab

    return Entry(path, name, shape, joined, read, dataset.chunks)


def zarr(path: Path, stack: ExitStack) -> list[Entry]:
    library = require("zarr", "zarr")
    store = path if path.is_dir() else stack.enter_context(library.storage.ZipStore(path, mode="r"))
    try:
        root = library.open(store, mode="r")
    except FileNotFoundError as error:
        raise ValueError("it is a folder, but not a Zarr store") from error
    nodes: Iterator[tuple[str, Any]] = (
        iter([(path.stem, root)])
        if isinstance(root, library.Array)
        else root.members(max_depth=None)
    )
    return sorted(
        (_zarr_entry(path, name, node) for name, node in nodes if isinstance(node, library.Array)),
        key=lambda entry: entry.name,
    )


def _zarr_entry(path: Path, name: str, array: Any) -> Entry:
    codecs = {key: value for key, value in array.metadata.to_dict().items() if key != "attributes"}
    if "pickle" in json.dumps(codecs, default=repr).lower():
        return refused(path, name, array.shape, array.dtype, npy.PICKLED)
    return Entry(path, name, array.shape, array.dtype, array.__getitem__, array.chunks)
