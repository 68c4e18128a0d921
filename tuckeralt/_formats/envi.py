"""ENVI cubes, as lines × samples × bands."""

from __future__ import annotations

import codecs
import gzip
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import require
from .._base.warn import warn
from .._saving import npy
from .._tensors.blocks import Region
from .conventions import with_missing
from .entry import MAX_INFLATION, Entry, mapped
from .text import decoded

_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_FIELD = re.compile(r"^[ \t]*([^;=\n]+?)[ \t]*=[ \t]*(\{[^}]*\}|.*)", re.MULTILINE)


def header_of(path: Path) -> Path | None:
    """The file itself if it is an ENVI header, or else the one beside it."""
    names = path.name, path.stem, Path(path.name.removesuffix(".gz")).stem
    beside = [name + end for name in names for end in (".hdr", ".HDR")]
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
    stored = _values(data, fields, layout.offset, tuple(shape[axis] for axis in axes), dtype)
    cube = stored.transpose(np.argsort(axes))
    is_library = fields.get("file type") == "ENVI Spectral Library"
    entry = mapped(path, cube[..., 0] if is_library else cube)
    if not isinstance(stored, np.memmap):
        entry = replace(entry, mapped=None, in_slabs=False)
    entry = with_missing(entry, {"_FillValue": fields.get("data ignore value")})
    return [entry if is_library else _calibrated(entry, fields, np.result_type(dtype, np.float32))]


def _values(
    data: Path, fields: dict[str, str], offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> Any:
    """The stored array: a memory map or, if the file is compressed, its content."""
    if (compression := fields.get("file compression") or "0") not in ("0", "1"):
        raise ValueError(f"its file compression is {compression!r}, and not 0 or 1 (gzip)")
    with data.open("rb") as file:  # a file that was unzipped by hand keeps its header
        is_zipped = compression == "1" and file.read(3) == b"\x1f\x8b\x08"
    if not is_zipped:
        npy.check_holds(data.stat().st_size - offset, shape, dtype)
        return np.memmap(data, dtype, "r", offset, shape)
    npy.check_holds(data.stat().st_size * MAX_INFLATION, shape, dtype)
    npy.check_fits_in_memory(shape, dtype)
    with gzip.open(data) as file:
        file.seek(offset)
        values = np.empty(shape, dtype)
        npy.check_holds(file.readinto(values.reshape(-1).view(np.uint8).data), shape, dtype)
        file.read(1)  # at the end of the file, this tests the checksum
    return values


def _calibrated(entry: Entry, fields: dict[str, str], dtype: np.dtype[Any]) -> Entry:
    """Each band times its gain, plus its offset, and all over the reflectance scale factor."""
    gains = _for_each_band(fields, "data gain values", 1, entry.shape[2])
    offsets = _for_each_band(fields, "data offset values", 0, entry.shape[2])
    scale = float(fields.get("reflectance scale factor", 1))
    if not (is_linear := (gains != 1).any() or offsets.any()) and scale == 1:
        return entry

    def read(region: Region) -> Any:
        values = entry.read(region)
        if is_linear:
            gain, offset = (np.broadcast_to(each, entry.shape)[region] for each in (gains, offsets))
            values = values * gain + offset
        return values.astype(dtype) / scale

    return replace(entry, dtype=dtype, read=read, mapped=None, integers=None)


def _for_each_band(fields: dict[str, str], name: str, default: float, bands: int) -> Any:
    words = fields.get(name, "").strip("{}").replace(",", " ").split() or [str(default)]
    try:
        return np.broadcast_to(np.array(words, np.float64), bands)
    except ValueError:
        raise ValueError(f"its {name} must be {bands} numbers, one for each band") from None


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
    plain = "", *(f".{each}" for each in endings), *(f".{each.upper()}" for each in endings)
    for ending in *plain, *(f"{each}.gz" for each in plain):
        if (data := header.with_name(header.stem + ending)).is_file() and data != header:
            return data
    raise ValueError("it is an ENVI header, and its data file is not beside it")
