"""TIFF stacks, with the axes that ImageJ and OME give them."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.extras import require
from ..._tensors.blocks import Region, extent
from ..entry import Entry

_LOSSES = (
    "invalid page offset",
    "invalid offset",
    "missing",
    "corrupted",
    "failed to re",
    "could not be",
)


def tiff(path: Path, stack: ExitStack) -> list[Entry]:
    with _losing_nothing():
        file = stack.enter_context(require("tifffile", "tiff").TiffFile(path))
        every = file.series
        names = [series.name for series in every]
        if not all(names) or len(set(names)) < len(names):
            names = [f"series{number}" for number in range(len(every))]
        entries = [_entry(path, name, series) for name, series in zip(names, every, strict=True)]
    if not entries:
        raise ValueError("it is truncated: it holds no image")
    alike = len({(entry.shape, entry.dtype) for entry in entries}) == 1
    if len(entries) > 1 and alike and not file.is_ome and all(len(s) == 1 for s in every):
        return [_stacked(path, entries), *(replace(entry, auxiliary=True) for entry in entries)]
    return entries


def _entry(path: Path, name: str, series: Any) -> Entry:
    shape, page = tuple(series.shape), tuple(series.keyframe.shape)
    lead = len(shape) - len(page)
    if any(each is None for each in series):
        raise ValueError("some of its planes are missing, or in a file that is not beside it")
    paged = lead > 0 and shape[lead:] == page and prod(shape[:lead]) == len(series)

    def read(region: Region) -> Any:
        with _losing_nothing():
            if not paged or extent(region) == shape:
                return series.asarray()[region]
            numbers = np.arange(len(series)).reshape(shape[:lead])[region[:lead]]
            slab = np.empty(extent(region), series.dtype)
            for index, number in np.ndenumerate(numbers):
                slab[index] = series.asarray(key=int(number)).reshape(page)[region[lead:]]
            return slab

    if not paged and series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        whole = np.memmap(path, dtype, "r", series.dataoffset, shape)
        return Entry(path, name, shape, dtype, whole.__getitem__, mapped=whole)
    return Entry(path, name, shape, series.dtype, read, (1,) * lead + page, in_slabs=paged)


def _stacked(path: Path, pages: list[Entry]) -> Entry:
    """Images that were appended one by one, each of which the library calls a series."""
    shape, dtype = pages[0].shape, pages[0].dtype

    def read(region: Region) -> Any:
        return np.stack([page.read(region[1:]) for page in pages[region[0]]])

    return Entry(path, "pages", (len(pages), *shape), dtype, read, (1, *shape))


@contextmanager
def _losing_nothing() -> Iterator[None]:
    """tifffile only logs that it has dropped pages or filled them with zeros."""
    losses, thread = [], threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        lost = record.thread == thread and any(words in record.getMessage() for words in _LOSSES)
        if lost:
            losses.append(record.getMessage())
        return not lost

    logger = logging.getLogger("tifffile")
    logger.addFilter(passes)
    try:
        yield
    finally:
        logger.removeFilter(passes)
    if losses:
        raise ValueError(f"it is truncated, or a part of it is missing ({losses[0]})")
