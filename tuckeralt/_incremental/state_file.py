"""The file of an `Incremental`, which docs/files.md describes."""

from __future__ import annotations

from itertools import accumulate, pairwise
from math import prod
from os import PathLike
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np

from .._base.labels import Dims
from .._saving import archives
from .._saving.archives import INCREMENTAL, field
from .._saving.atomic import replacing
from .summary import Stretch, Summary

VERSION = 1


class State(NamedTuple):
    """Before the first block, only the first two are known."""

    error: float
    mode: int | str
    summary: Summary | None = None
    dtype: np.dtype[Any] | None = None
    """Of the result. The summary may be in a higher precision."""
    dims: Dims = ()


def write(path: str | PathLike[str], state: State) -> None:
    """Save a state whose arrays are on the host, atomically."""
    arrays: dict[str, Any] = {INCREMENTAL: np.int64(VERSION), "error": state.error}
    arrays["mode"] = state.mode
    if summary := state.summary:
        names = state.dims if all(isinstance(dim, str) for dim in state.dims) else ()
        arrays |= {
            "mode": summary.mode,
            "dtype": np.zeros(0, state.dtype),
            "dims": np.array(names, str),
            "energy": summary.energy,
            "truncated": summary.truncated,
            "exponent": summary.exponent,
            "lengths": [stretch.length for stretch in summary.stretches],
            "widths": [stretch.widths for stretch in summary.stretches],
            "dropped": [stretch.dropped for stretch in summary.stretches],
        }
        lists = {"bases": summary.bases.values(), "cores": summary.cores}
        for name, parts in (lists | {"rotations": summary.rotations}).items():
            empty, order = (
                summary.cores[0].ravel()[:0],
                summary.cores[0].ndim if name == "cores" else 2,
            )
            arrays[name] = np.concatenate([empty, *(part.ravel() for part in parts)])
            arrays[f"{name}_shapes"] = np.array([x.shape for x in parts], np.int64).reshape(
                -1, order
            )
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(path: str | PathLike[str]) -> State:
    with archives.opened(path, INCREMENTAL, VERSION) as (archive, _):
        error, mode = field(archive, "error", "f", 0).item(), field(archive, "mode", "iU", 0).item()
        if "cores.npy" not in archive.namelist() and "energy.npy" not in archive.namelist():
            return State(error, mode)
        bases, cores, rotations = (_parts(archive, n) for n in ("bases", "cores", "rotations"))
        columns = [
            field(archive, n, k).tolist()
            for n, k in zip(("lengths", "widths", "dropped"), "iif", strict=True)
        ]
        summary = Summary(
            mode,
            dict(zip([m for m in range(len(bases) + 1) if m != mode], bases, strict=True)),
            cores,
            rotations,
            tuple(
                Stretch(n, tuple(widths), lost) for n, widths, lost in zip(*columns, strict=True)
            ),
            field(archive, "energy", "f", 0).item(),
            field(archive, "truncated", "f", 0).item(),
            field(archive, "exponent", "i", 0).item(),
        )
        _check(summary)
        dims = tuple(field(archive, "dims", "U", 1).tolist())
        return State(error, mode, summary, field(archive, "dtype", "fc", 1).dtype, dims)


def _parts(archive: ZipFile, name: str) -> tuple[Any, ...]:
    values, shapes = (
        field(archive, name, "fc", 1),
        field(archive, f"{name}_shapes", "i", 2).tolist(),
    )
    ends = list(accumulate(map(prod, shapes), initial=0))
    if ends[-1] != len(values) or not np.isfinite(values).all():
        raise ValueError(f"{name!r} is not finite, or does not fit its shapes")
    pairs = zip(pairwise(ends), shapes, strict=True)
    return tuple(values[start:stop].reshape(shape).copy() for (start, stop), shape in pairs)


def _check(summary: Summary) -> None:
    widths = tuple(basis.shape[1] for basis in summary.bases.values())
    if not (summary.cores and summary.stretches) or summary.stretches[-1].widths != widths:
        raise ValueError("its bases do not fit its history")
    if any(core.ndim != len(widths) + 1 for core in summary.cores):
        raise ValueError("its cores do not fit its bases")
    rows = sum(core.shape[summary.mode] for core in summary.cores)
    if rows + sum(R.shape[0] - R.shape[1] for R in summary.rotations) != summary.length:
        raise ValueError("its cores do not fit its length")
