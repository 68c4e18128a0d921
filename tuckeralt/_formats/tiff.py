"""TIFF stacks, with the axes that ImageJ and OME give them."""

from __future__ import annotations

import logging
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from math import inf, prod
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import require
from .._tensors.blocks import Region, extent
from .conventions import with_missing
from .entry import Entry
from .missing import fill_values

GDAL_NODATA = 42113  # the tag in which a GeoTIFF names the value of its missing entries
_LOSSES = (
    "invalid page offset",
    "invalid offset",
    "missing",
    "corrupted",
    "failed to re",
    "could not be",
)


def tiff(path: Path, stack: ExitStack) -> list[Entry]:
    with _refusing_logged_losses():
        file = stack.enter_context(require("tifffile", "tiff").TiffFile(path))
        _check_page_chain(file)
        every = file.series
        if file.is_imagej and every and every[0].kind == "generic":
            raise ValueError("it is truncated: it holds fewer images than its ImageJ header says")
        names = [series.name for series in every]
        if not all(names) or len(set(names)) < len(names):
            names = [f"series{number}" for number in range(len(every))]
        marks = [{"_FillValue": series.keyframe.tags.valueof(GDAL_NODATA)} for series in every]
        for series, mark in zip(every, marks, strict=True):
            if series.dtype.kind != "b" and (fills := fill_values(mark, *[series.dtype] * 2)):
                with suppress(OverflowError):  # this fills the tiles that are omitted
                    series.keyframe.nodata = series.dtype.type(fills[0])
        entries = [_entry(path, name, series) for name, series in zip(names, every, strict=True)]
    if not entries:
        raise ValueError("it is truncated: it holds no image")
    alike = len({(entry.shape, entry.dtype) for entry in entries}) == 1
    entries = list(map(with_missing, entries, marks))
    if len(entries) > 1 and alike and not file.is_ome and all(len(s) == 1 for s in every):
        return [_stacked(path, entries), *(replace(entry, auxiliary=True) for entry in entries)]
    return entries


def _check_page_chain(file: Any) -> None:
    """Each page points to the next. tifffile stops without an error where that leaves the file."""
    if file.is_scanimage and not file.is_bigtiff:  # beyond 2 GB its offsets are known to be wrong
        return
    handle, layout, seen = file.filehandle, file.tiff, {0}

    def integer(position: int, code: str) -> int:
        if position + (size := struct.calcsize(code)) > handle.size:
            raise ValueError(f"it is truncated: it ends before page {max(1, len(seen) - 1)} does")
        handle.seek(position)
        return int(struct.unpack(code, handle.read(size))[0])

    link = 8 if file.is_bigtiff else 4
    while (offset := integer(link, layout.offsetformat)) not in seen:
        seen.add(offset)
        link = offset + layout.tagnosize + integer(offset, layout.tagnoformat) * layout.tagsize
    if offset:
        raise ValueError("it is damaged: its pages point to each other in a circle")


def _check_data(series: Any) -> None:
    """Every strip or tile must lie in its file. Some codecs fill in what is cut off."""
    for number, page in enumerate(series, 1):
        if page is None:
            raise ValueError("some of its planes are missing, or in a file that is not beside it")
        # Some writers overstate the length of the last strip of an uncompressed image.
        sizes = [page.keyframe.nbytes] if page.keyframe.is_final else page.databytecounts
        ends = map(sum, zip(page.dataoffsets, sizes, strict=False))
        if max(ends, default=inf) > page.parent.filehandle.size:
            raise ValueError(f"it is truncated: it ends before the data of page {number} does")


def _entry(path: Path, name: str, series: Any) -> Entry:
    shape, page = tuple(series.shape), tuple(series.keyframe.shape)
    outer = len(shape) - len(page)
    _check_data(series)
    paged = outer > 0 and shape[outer:] == page and prod(shape[:outer]) == len(series)

    def read(region: Region) -> Any:
        with _needing_codecs(), _refusing_logged_losses():
            if not paged or extent(region) == shape:
                return series.asarray()[region]
            numbers = np.arange(len(series)).reshape(shape[:outer])[region[:outer]]
            slab = np.empty(extent(region), series.dtype)
            for index, number in np.ndenumerate(numbers):
                slab[index] = series.asarray(key=int(number)).reshape(page)[region[outer:]]
            return slab

    if not paged and series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        whole = np.memmap(path, dtype, "r", series.dataoffset, shape)
        return Entry(path, name, shape, dtype, whole.__getitem__, mapped=whole)
    return Entry(path, name, shape, series.dtype, read, (1,) * outer + page, in_slabs=paged)


def _stacked(path: Path, pages: list[Entry]) -> Entry:
    """Images that were appended one by one, each of which the library calls a series."""
    shape, dtype = pages[0].shape, np.result_type(*{page.dtype for page in pages})

    def read(region: Region) -> Any:
        return np.stack([page.read(region[1:]) for page in pages[region[0]]])

    stack = Entry(path, "pages", (len(pages), *shape), dtype, read, (1, *shape))
    return replace(stack, marks_missing=any(page.marks_missing for page in pages))


@contextmanager
def _needing_codecs() -> Iterator[None]:
    """LZW, JPEG, zstd and others are decoded by imagecodecs. If it is absent, name the extra."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ImportError) or "imagecodecs" in str(error):
            require("imagecodecs", "tiff")
        raise


@contextmanager
def _refusing_logged_losses() -> Iterator[None]:
    """Catch the rarer damage that tifffile only logs, in the metadata of particular instruments."""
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
