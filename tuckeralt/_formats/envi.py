"""ENVI cubes, as lines × samples × bands."""

from __future__ import annotations

import codecs
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import require
from .._base.warn import warn
from .._saving import npy
from .._tensors.blocks import Region
from .entry import Entry, mapped
from .text import decoded

_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_FIELD = re.compile(r"^[ \t]*([^;=\n]+?)[ \t]*=[ \t]*(\{[^}]*\}|.*)", re.MULTILINE)


def header_of(path: Path) -> Path | None:
    """The file itself if it is an ENVI header, or else the one beside it."""
    beside = [name + end for name in (path.name, path.stem) for end in (".hdr", ".HDR")]
    for candidate in path, *map(path.with_name, beside):
        if candidate.is_file():
            with candidate.open("rb") as file:
                if file.read(16).removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"ENVI"):
                    return candidate
    return None


def envi(path: Path, _: ExitStack) -> list[Entry]:
    library, header = require("spectral.io.envi", "envi"), header_of(path)
    assert header
    fields = _fields(header)
    try:
        library.check_compatibility(fields)
    except library.EnviException as error:
        raise ValueError(f"its ENVI header cannot be used: {error}") from error
    if (interleave := fields["interleave"].lower()) not in _STORED_AXES:
        raise ValueError(f"its interleave is {interleave!r}, and not one of bsq, bil and bip")
    if fields["data type"] not in library.envi_to_dtype:
        raise ValueError(f"its data type is {fields['data type']!r}, which ENVI does not define")
    layout, axes = library.gen_params(fields), _STORED_AXES[interleave]
    shape, dtype = (layout.nrows, layout.ncols, layout.nbands), np.dtype(layout.dtype)
    data = _data_file(header, [*library.KNOWN_EXTS, interleave]) if path == header else path
    npy.check_holds(data.stat().st_size - layout.offset, shape, dtype)
    stored = np.memmap(data, dtype, "r", layout.offset, tuple(shape[axis] for axis in axes))
    cube = stored.transpose(np.argsort(axes))
    if fields.get("file type") == "ENVI Spectral Library":
        return [mapped(path, cube[..., 0])]
    if (scale := float(fields.get("reflectance scale factor", 1))) == 1:
        return [mapped(path, cube)]
    scaled = np.result_type(dtype, np.float32)

    def read(region: Region) -> Any:
        return cube[region].astype(scaled) / scale

    return [Entry(path, path.stem, cube.shape, scaled, read)]


def _fields(header: Path) -> dict[str, str]:
    """Spectral's own reader refuses a header with no byte order, or with a "µm" in Latin-1."""
    with decoded(header) as text:
        fields = {name.lower(): value.strip() for name, value in _FIELD.findall(text.read())}
    if not fields.get("byte order"):
        warn(
            f"{header} gives no byte order, so little-endian is assumed. "
            "If the data is big-endian, add the line 'byte order = 1'."
        )
        fields["byte order"] = "0"
    if fields["byte order"] not in ("0", "1"):
        raise ValueError(f"its byte order is {fields['byte order']!r}, and not 0 or 1")
    for name in "major frame offsets", "minor frame offsets":
        if re.search("[1-9]", fields.pop(name, "")):
            raise ValueError(f"its ENVI header has {name}, which are not supported")
    return fields


def _data_file(header: Path, endings: list[str]) -> Path:
    for ending in "", *(f".{each}" for each in endings), *(f".{each.upper()}" for each in endings):
        if (data := header.with_name(header.stem + ending)).is_file() and data != header:
            return data
    raise ValueError("it is an ENVI header, and its data file is not beside it")
