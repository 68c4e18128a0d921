"""Writing a tensor in as few bytes as the bounds on its error allow."""

from __future__ import annotations

from math import prod
from os import PathLike
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import refuse_sparse, to_host, with_masks
from .._base.extras import require
from .._base.labels import mask_for
from .._base.tracing import not_compiled
from .._base.warn import warn
from .._calls import checks
from .._calls.intake import Input
from .._calls.masks import checked_mask
from .._calls.records import from_record
from .._calls.result import TuckerResult
from .._completion import masks
from .._core.choice import HosvdPlan
from .._core.workspace import workspace_for
from .._saving.atomic import replacing
from .._tensors.base import MissingValuesError, Tensor
from .._tensors.memory import InMemory
from . import clipping, file_format, inpainting
from .candidates import BALANCED_RMS, SMALLEST_PACKED_ERROR, Bounds, Packer


@not_compiled
def pack(
    tensor: Array,
    path: str | PathLike[str],
    *,
    error: float | None = None,
    max_error: float | None = None,
    mask: Array | None = None,
    memory: int | str | None = None,
) -> TuckerResult:
    """Write a tensor as a quantised, entropy-coded Tucker model, within bounds on the error.

    The bounds are checked on the decoded bytes before the file is kept, and the write is atomic.
    The values of integer data come back as floats, clipped to its range. It needs the extra
    tuckeralt[pack].

    Parameters
    ----------
    tensor : array of order 2 or more
        Dense, and real or complex. It may be in a file. It is never changed.
    path : str or path
        The file to write. `load` reads it, whatever its name.
    error : float, optional
        A bound on the relative error ‖B − B̂‖ / ‖B‖, over the observed entries.
    max_error : float, optional
        A bound on the error at every observed entry, in the data's units. Give this, or `error`, or
        both, and then both hold.
    mask : array of bool, optional
        True where an entry is observed. The others may hold anything, and come back as NaN.
        A NumPy masked array brings its own mask. With missing entries, the tensor is loaded whole.
    memory : int or str, optional
        Read the tensor in slabs, within a budget such as "256MB".

    Returns
    -------
    TuckerResult
        What `load(path)` gives. Its `to_tensor` and `at` meet the bounds. Its `core` and
        `factors` are the model alone, without the corrections to single entries or the mask.

    Raises
    ------
    ValueError
        If a bound is too small to be guaranteed, or an observed entry is not finite.

    Examples
    --------
    >>> import numpy as np, os, tempfile
    >>> i, j, k = np.ogrid[1:41, 1:41, 1:41]
    >>> tensor, seen = 1 / (i + j + k), i + j + 0 * k < 70
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = pack(tensor, os.path.join(folder, "x.tucker"), max_error=1e-4, mask=seen)
    >>> back = result.to_tensor()
    >>> bool(abs(back - tensor)[seen].max() <= 1e-4), bool(np.isnan(back[~seen]).all())
    (True, True)
    """
    require("constriction", "pack")
    refuse_sparse(tensor, "the tensor")
    tensor = with_masks(tensor)
    source = Input(tensor, "numpy", "cpu", memory)
    backend, dtype, order = source.backend, source.dtype, len(source.shape)
    if order > file_format.MOST_MODES:
        raise ValueError(f"packing serves up to {file_format.MOST_MODES} modes; got {order}")
    bounds, tensor_bytes = _bounds(error, max_error, dtype), prod(source.shape) * source.itemsize
    missing, dims = _missing(tensor, mask_for(tensor, mask), source), source.dims
    holds_integers = source.given_dtype.kind in "biu" or getattr(tensor, "integers", None)
    if missing is not None:
        if memory is not None:
            raise ValueError("missing entries need the whole tensor in memory, so give no memory=")
        values = np.asarray(tensor) if np.ma.isMaskedArray(tensor) else to_host(tensor)
        if mask is not None:
            masks.refuse_observed_nan(values, ~missing)
        source = Input(np.where(missing, np.zeros((), values.dtype), values))
    with replacing(path) as file, backend.running():
        whole = _opened(source)
        energy = float(whole.energy())
        if missing is not None:
            whole = _filled(whole, missing, bounds)
        content, record = Packer(whole, missing, energy, dtype, bounds).packed(path)
        if holds_integers:
            content, record = clipping.with_range(whole, missing, energy, content, record)
        file.write(content)
    if len(content) > tensor_bytes:
        warn(
            f"the packed file has {len(content):,} bytes, "
            f"more than the tensor's own {tensor_bytes:,}"
        )
    return from_record(record, backend)._with(_dims=dims)


def _bounds(error: Any, max_error: Any, dtype: np.dtype[Any]) -> Bounds:
    if error is None and max_error is None:
        raise ValueError("give error, max_error or both")
    if error is not None and (error := checks.error_bound(error, dtype)) < SMALLEST_PACKED_ERROR:
        raise ValueError(f"packing serves errors from {SMALLEST_PACKED_ERROR}; got error={error}")
    if max_error is not None and not (max_error := checks.real(max_error, "max_error")):
        raise ValueError("max_error must be above 0, since packing is not lossless")
    return Bounds(error, max_error)


def _missing(tensor: Array, mask: Array | None, source: Input) -> Any:
    """True where `mask` or a masked array hides an entry, or None if neither hides any."""
    missing = np.ma.getmask(tensor) if np.ma.isMaskedArray(tensor) else np.False_
    if mask is not None:
        missing = missing | ~checked_mask(mask, source.shape, source.backend)
    if missing.all():
        raise ValueError("no entry is observed; mask must be true where an entry is observed")
    return np.ascontiguousarray(missing) if missing.any() else None


def _opened(source: Input) -> Tensor:
    """The tensor in double precision, once it is known to be finite."""
    modes = range(len(source.shape))
    source.use_double()
    try:
        tensor = source.open(
            lambda: workspace_for(source.shape, dict.fromkeys(modes, 1), HosvdPlan(modes))
        )
        tensor.energy()
    except MissingValuesError:
        raise MissingValuesError(
            "the tensor holds NaN. If these are missing values, call pack() with "
            "mask=~np.isnan(tensor), which is true where an entry is observed."
        ) from None
    return tensor


def _filled(known: Tensor, missing: Any, bounds: Bounds) -> Tensor:
    """The tensor with values in its missing entries, at the same scale as `known`."""
    allowed = float(known.energy()) * (bounds.error or 1.0) ** 2
    if bounds.max_error is not None:
        with np.errstate(over="ignore", under="ignore"):
            rms = np.ldexp(BALANCED_RMS * bounds.max_error, known.exponent)
            allowed = min(allowed, float(rms**2 * known.size))
    array = inpainting.filled(known.backend, np.ascontiguousarray(known.array()), missing, allowed)
    tensor = InMemory(known.backend, array)
    tensor.exponent = known.exponent
    return tensor
