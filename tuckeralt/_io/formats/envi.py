"""ENVI cubes, as lines × samples × bands."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.extras import require
from ..._tensors.blocks import Region
from .. import npy
from ..entry import Entry, mapped

_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def header_of(path: Path) -> Path | None:
    """The file itself if it is an ENVI header, or else the one beside it."""
    beside = [name + end for name in (path.name, path.stem) for end in (".hdr", ".HDR")]
    for candidate in path, *map(path.with_name, beside):
        if candidate.is_file():
            with candidate.open("rb") as file:
                if file.read(16).lstrip().startswith(b"ENVI"):
                    return candidate
    return None


def envi(path: Path, _: ExitStack) -> list[Entry]:
    library, header = require("spectral.io.envi", "envi"), header_of(path)
    with warnings.catch_warnings(action="ignore"):  # of names that are not in lower case
        try:
            image = library.open(str(header), None if path == header else str(path))
        except library.EnviDataFileNotFoundError:
            raise ValueError("it is an ENVI header, and its data file is not beside it") from None
        except library.EnviException as error:
            raise ValueError(f"its ENVI header cannot be used: {error}") from error
    if isinstance(image, library.SpectralLibrary):
        return [mapped(path, image.spectra)]
    image.fid.close()
    interleave, dtype = image.metadata["interleave"].strip().lower(), np.dtype(image.dtype)
    if interleave not in _STORED_AXES:
        raise ValueError(f"its interleave is {interleave!r}, and not one of bsq, bil and bip")
    axes = _STORED_AXES[interleave]
    npy.check_holds(Path(image.filename).stat().st_size - image.offset, image.shape, dtype)
    stored = np.memmap(
        image.filename, dtype, "r", image.offset, tuple(image.shape[a] for a in axes)
    )
    cube, scale = stored.transpose(np.argsort(axes)), image.scale_factor
    if scale == 1:
        return [mapped(path, cube)]
    scaled = np.result_type(dtype, np.float32)

    def read(region: Region) -> Any:
        return cube[region].astype(scaled) / scale

    return [Entry(path, path.stem, cube.shape, scaled, read)]
