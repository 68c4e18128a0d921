"""MATLAB files. Arrays come out in MATLAB's axis order."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import npy
from ..entry import MAX_INFLATION, Entry, refused
from . import chunked


def version_5(path: Path, _: ExitStack) -> list[Entry]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("error", "Unreadable variable")
        for _name, shape, kind in whosmat(file):
            if kind != "sparse":
                npy.check_holds(path.stat().st_size * MAX_INFLATION, shape, np.dtype(np.uint8))
                npy.check_fits_in_memory(shape, np.dtype(np.float64))
        variables = loadmat(file)
    named = ((name, value) for name, value in variables.items() if not name.startswith("__"))
    return [entry for name, value in named for entry in _arrays_in(path, name, value)]


def _arrays_in(path: Path, name: str, value: Any) -> Iterator[Entry]:
    kind = getattr(value, "classname", None)
    if not isinstance(value, np.ndarray) or kind == "sptensor":
        yield refused(path, name, value.shape, np.float64, "it is sparse, and is never made dense")
    elif kind == "tensor":  # Tensor Toolbox. MATLAB drops trailing modes of size 1 from `data`.
        fields = value.flat[0]
        yield from _arrays_in(
            path, name, fields["data"].reshape(fields["size"].ravel().astype(int), order="F")
        )
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays_in(path, f"{name}.{field}", value.flat[0][field])
    else:
        yield Entry(path, name, value.shape, value.dtype, value.__getitem__, in_slabs=False)


def version_7_3(path: Path, stack: ExitStack) -> list[Entry]:
    """HDF5 underneath, with the axes reversed."""
    entries = []
    for name, dataset in chunked.hdf5_datasets(path, stack):
        if name.startswith("#") or "MATLAB_empty" in dataset.attrs:
            continue
        entry = chunked.hdf5_entry(path, name, dataset)
        if dataset.parent.attrs.get("MATLAB_class") == b"tensor":
            name = name.removesuffix("/data")
        if dataset.attrs.get("MATLAB_class") == b"char":
            entry = replace(entry, dtype=np.dtype("U1"))
        entries.append(_reversed(replace(entry, name=name.replace("/", "."))))
    return entries


def _reversed(entry: Entry) -> Entry:
    return replace(
        entry,
        shape=entry.shape[::-1],
        chunks=entry.chunks and entry.chunks[::-1],
        order="F",
        read=lambda region: entry.read(region[::-1]).T,
    )
