"""The commands `expand`, `info` and `plot`."""

from __future__ import annotations

import json
import shutil
from argparse import Namespace
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

from .._base.extras import require
from .._base.warn import first_few
from .._calls.regions import region_indices
from .._calls.result import TuckerResult
from .._formats import catalogue
from .._formats.entry import Entry, InputFileError
from .._formats.writers import Slabs, writer_for
from .._incremental.call import Incremental
from .._packing.corrections import as_index
from .._saving.archives import INCREMENTAL, kind_of
from .._saving.atomic import replacing
from .._tensors.blocks import block_shape, everything, tiles
from .._tensors.budget import format_bytes
from ..plot import summary
from . import paths, report

SLAB_ENTRIES = 2**21
COUNTED_BYTES = 2**30  # `info` does not read a larger array


def expand(options: Namespace) -> None:
    """Write a result's approximation, or a region of it, slab by slab."""
    paths.check_output(options.output, options.force, options.result)
    try:
        write = writer_for(options.output)
    except ValueError as error:
        raise paths.OutputError(f"cannot write {options.output}: {error}") from error
    result = paths.load_result(options.result)
    picks = region_indices(options.region, result.shape)
    shape = tuple(len(pick) for pick in picks if isinstance(pick, range))
    if 0 in shape:
        raise ValueError(f"the region is empty; the tensor has shape {result.shape}")
    dtype = result.core.dtype
    if (size := prod(shape) * dtype.itemsize) > shutil.disk_usage(options.output.parent).free:
        raise paths.OutputError(
            f"{options.output} would take {format_bytes(size)}, more than the disk has free"
        )
    with paths.writing(options.output), replacing(options.output) as file:
        write(file, shape, dtype, _slabs(result, picks, shape))
    report.show({"shape": shape, "dtype": dtype.name, "output": str(options.output)}, as_json=False)


def _slabs(result: TuckerResult, picks: list[range | int], shape: tuple[int, ...]) -> Slabs:
    order = range(len(shape))
    for place in tiles(everything(shape), block_shape(shape, SLAB_ENTRIES, order), order):
        intervals = iter(place)
        parts = (pick[next(intervals)] if isinstance(pick, range) else pick for pick in picks)
        yield place, result.to_tensor(tuple(map(as_index, parts)))


def info(options: Namespace) -> None:
    """Summarise a result, or list the arrays of an input."""
    if paths.is_result(options.input):
        facts = report.summary(paths.load_result(options.input))
        report.show(facts | {"bytes_out": options.input.stat().st_size}, options.json)
        return
    if isinstance(options.input, Path) and kind_of(options.input) == INCREMENTAL:
        report.show({"state": repr(Incremental.load(options.input))}, options.json)
        return
    with paths.opened(options.input, options) as entries:
        if options.json:
            arrays: list[Any] = [
                {"name": e.name, "shape": e.shape, "dtype": e.dtype.name} for e in entries
            ]
            for facts, entry in zip(arrays, entries, strict=True):
                facts |= {"nnz": entry.sparse.nnz} if entry.sparse else {}
                facts |= {"labels": dict(entry.labels)} if entry.labels else {}
                facts |= {"missing_entries": count} if (count := _missing(entry)) else {}
            print(json.dumps({"arrays": arrays}))
        else:
            print("\n".join(map(_described, entries)) or "no arrays")


def _described(entry: Entry) -> str:
    line = catalogue.describe(entry) + (f": {n:,} missing" if (n := _missing(entry)) else "")
    return line + "".join(f"\n  {name}: {first_few(labels, 8)}" for name, labels in entry.labels)


def _missing(entry: Entry) -> int:
    """How many entries the file marks as missing, unless counting would take long or fail."""
    if entry.marks_missing and len(entry.shape) > 1 and 0 < entry.nbytes <= COUNTED_BYTES:
        with suppress(InputFileError, ImportError):
            return entry.count_missing()
    return 0


def plot(options: Namespace) -> None:
    """Draw a result, beside its original if that is given."""
    check_figure(options.output, options.force, options.result, options.original)
    result = paths.load_result(options.result)
    if options.original is None:
        draw(options.output, result)
        return
    with paths.opened(options.original, options) as entries:
        fitting = [entry for entry in entries if entry.shape == result.shape and not options.var]
        entry = catalogue.choose(options.original, fitting or entries, options.var)
        draw(options.output, result, entry.sparse or entry)


def check_figure(path: Path, force: bool, *inputs: Path | None) -> None:
    """Find out before the work starts whether a figure can be written."""
    paths.check_output(path, force, *inputs)
    require("matplotlib.figure", "plot")
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise paths.OutputError(f"{path} must end in .png, .pdf, .svg or .jpg")


def draw(path: Path, result: TuckerResult, tensor: Any = None) -> None:
    """Write the summary figure of a result."""
    write_figure(path, summary(result, tensor))
    print(f"wrote {path}")


def write_figure(path: Path, figure: Any) -> None:
    with paths.writing(path), replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
