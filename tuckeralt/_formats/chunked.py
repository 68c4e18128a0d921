"""HDF5 and Zarr."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import require
from .._saving import npy
from .._tensors.blocks import Region
from . import conventions
from .entry import Entry, refused
from .missing import RANGE_KEYS


def hdf5(path: Path, stack: ExitStack) -> list[Entry]:
    entries, seen = [], set()
    for name, node in hdf5_nodes(path, stack):
        if isinstance(node, Entry):
            entries.append(node)
        elif getattr(node, "shape", None) is not None:
            entry = conventions.with_missing(hdf5_entry(path, name, node), node.attrs)
            entries.append(replace(entry, auxiliary=node in seen))
            seen.add(node)
    return entries


def hdf5_nodes(path: Path, stack: ExitStack) -> list[tuple[str, Any]]:
    """Every group and dataset, through links too, which come last. A broken link is an entry."""
    h5py, found, seen = require("h5py", "hdf5"), [], set()
    with suppress(ImportError):
        import_module("hdf5plugin")  # which registers Blosc, bitshuffle, LZ4, Zstandard and others
    waiting = deque([("", stack.enter_context(h5py.File(path, "r")))])
    while waiting:
        name, node = waiting.popleft()
        found.append((name, node))
        if not isinstance(node, h5py.Group) or node in seen:
            continue
        seen.add(node)
        for key in reversed(list(node)):
            link, below = node.get(key, getlink=True), f"{name}/{key}".lstrip("/")
            if isinstance(link, h5py.HardLink):
                waiting.appendleft((below, node[key]))
                continue
            try:
                waiting.append((below, node[key]))
            except (KeyError, RuntimeError):
                target = f"{getattr(link, 'filename', '')}:{link.path}".lstrip(":")
                why = f"it is a link to {target}, which is missing"
                waiting.append((below, refused(path, below, (), np.float64, why)))
    return found


def hdf5_entry(path: Path, name: str, dataset: Any) -> Entry:
    shape, dtype = dataset.shape, dataset.dtype
    if dataset.size and not (dataset.id.get_storage_size() or dataset.is_virtual):
        why = f"the header claims shape {shape}, but the file holds no data for it"
        return refused(path, name, shape, dtype, why)
    is_split = dtype.names == ("real", "imag")
    joined = np.result_type(dtype["real"], np.complex64) if is_split else dtype

    def read(region: Region) -> Any:
        try:
            stored = dataset[region]
        except OSError:
            _refuse_missing_filter(dataset)
            raise
        if not is_split:
            return stored
        slab = stored["real"].astype(joined)
        slab.imag = stored["imag"]
        return slab

    return Entry(path, name, shape, joined, read, dataset.chunks)


def _refuse_missing_filter(dataset: Any) -> None:
    """Name the compression of a dataset, if this installation cannot undo it."""
    settings, is_known = dataset.id.get_create_plist(), require("h5py.h5z", "hdf5").filter_avail
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if is_known(code):
            continue
        name = label.decode("latin1").partition(";")[0] or "without a name"
        cause = f"it is compressed with the HDF5 filter {code} ({name})"
        try:
            require("hdf5plugin", "hdf5")
        except ImportError as error:
            raise ImportError(f"{dataset.file.filename}: {cause}, and {error}") from error
        raise ValueError(
            f"{cause}, which neither h5py nor hdf5plugin has. Set HDF5_PLUGIN_PATH to a folder "
            "that holds that filter, or write the file again without it"
        )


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
    arrays = dict(sorted((name, node) for name, node in nodes if isinstance(node, library.Array)))
    entries = (_zarr_entry(path, name, array) for name, array in arrays.items())
    return conventions.with_roles(entries, (array.attrs for array in arrays.values()))


def _zarr_entry(path: Path, name: str, array: Any) -> Entry:
    codecs = {key: value for key, value in array.metadata.to_dict().items() if key != "attributes"}
    if "pickle" in json.dumps(codecs, default=repr).lower():
        return refused(path, name, array.shape, array.dtype, npy.PICKLED)
    entry = Entry(path, name, array.shape, array.dtype, array.__getitem__, array.chunks)
    is_of_xarray = "_ARRAY_DIMENSIONS" in array.attrs
    if not (is_of_xarray or getattr(array.metadata, "dimension_names", None)):
        return conventions.with_missing(entry, array.attrs)
    # xarray ignores a valid range, and keeps one through arithmetic that outdates it.
    attributes = {key: value for key, value in array.attrs.items() if key not in RANGE_KEYS}
    if is_of_xarray and array.metadata.zarr_format == 2:  # where its fill value means missing
        attributes.setdefault("_FillValue", array.fill_value)
    return conventions.unpacked(entry, attributes)
