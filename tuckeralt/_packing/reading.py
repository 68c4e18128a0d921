"""From a packed file to the record of a result."""

from __future__ import annotations

from os import PathLike

import numpy as np

from tuckeralt_backends import get_backend

from .._saving.saved import SERIES, Record, is_saved
from . import file_format


class CoreOverflowError(ValueError):
    """A packed core has an entry beyond the range of the file's dtype."""


def is_result(path: str | PathLike[str]) -> bool:
    """Whether the file says that it is a result, packed or saved."""
    return file_format.is_packed(path) or is_saved(path)


def unpacked(content: bytes, name: object) -> Record:
    """The record in the bytes of a packed file. `name` is for messages."""
    model, corrections, error, limits = file_format.decoded(content, name)
    backend = get_backend("numpy")
    history: dict[str, list[float]] = {name: [] for name in SERIES}
    with backend.running(), np.errstate(all="ignore"):
        core, factors = model.parts(backend)
        double = Record(core, list(factors.values()), tuple(factors), error, True, 0, history)
        record = double._replace(
            core=core.astype(model.dtype, copy=False),
            factors=[factor.astype(model.dtype, "C") for factor in double.factors],
            file_bytes=len(content),
            corrected=None if corrections is None else (double, corrections),
            limits=limits,
        )
    if not np.isfinite(record.core).all():
        raise CoreOverflowError(f"{name} is damaged, or its core is too large for {model.dtype}")
    return record
