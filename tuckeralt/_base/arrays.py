"""Taking in the user's arrays: their type, their dtype, and the move to a back end."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend, owner

from .dtensors import unwrapped
from .linalg import dense


def working_dtype(dtype: Any, what: str = "the tensor") -> np.dtype[Any]:
    """The dtype to compute in: single precision for floats up to 32 bits, else double."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    if dtype.kind in "biuf":
        return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)
    if dtype.name == "bfloat16":
        return np.dtype(np.float32)
    kind = "text" if dtype.kind in "SUT" else "not numeric"
    raise TypeError(
        f"{what} has dtype {dtype}, which is {kind}; it must hold real or complex numbers"
    )


def with_precision(dtype: np.dtype[Any], precision: np.dtype[Any]) -> np.dtype[Any]:
    """The real dtype `precision`, or its complex counterpart if `dtype` is complex."""
    return np.result_type(precision, np.complex64) if dtype.kind == "c" else precision


def loses_range(stored: Any, working: np.dtype[Any]) -> bool:
    """Whether values of dtype `stored` can overflow or underflow on conversion to `working`."""
    return (
        stored != working
        and np.dtype(stored).char in "dDgG"
        and np.finfo(stored).maxexp > np.finfo(working).maxexp
    )


def check_range(peaks: Any, dtype: np.dtype[Any]) -> None:
    """Refuse tensors with these largest magnitudes, if `dtype` cannot hold them to full accuracy.

    NaN and infinity are left for the check that every tensor gets.
    """
    limits = np.finfo(dtype)
    for peak in np.ravel(peaks).tolist():
        if float(limits.max) < peak < np.inf or 0 < peak < float(limits.tiny / limits.eps):
            raise ValueError(
                f"the largest entry has magnitude {peak:.1e}, which is out of the range of "
                f"{dtype}. Scale the tensor first, or work in double precision."
            )


def converted_values(values: Any, dtype: np.dtype[Any]) -> Any:
    """A NumPy array in the working dtype, which must have the range for it."""
    if loses_range(values.dtype, dtype):
        check_range(abs(values).max(initial=0), dtype)
    return values.astype(dtype, copy=False)


def refuse_sparse(value: object, what: str) -> None:
    kind = type(value)
    if (
        "sparse" in kind.__module__.split(".")
        or kind.__name__ in ("sptensor", "SparseTensor")
        or hasattr(value, "todense")
    ):
        raise TypeError(
            f"{what} is sparse ({kind.__name__}), and a dense array is needed here. "
            "Convert it yourself if it fits in memory."
        )


def with_masks(value: Any, what: str = "the tensor") -> Any:
    """A list that holds masked entries, as one masked array. `np.asarray` would drop the masks."""
    if not (isinstance(value, list | tuple) and _has_masked_entries(value)):
        return value
    try:
        return np.ma.stack([with_masks(item, what) for item in value])
    except ValueError as error:
        raise ValueError(f"{what} is not rectangular: {error}") from error


def _has_masked_entries(value: object) -> bool:
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
    kinds = set(map(type, value))  # so that a row of numbers needs no loop in Python
    is_nested = any(issubclass(kind, (list, tuple, np.ma.MaskedArray)) for kind in kinds)
    return is_nested and any(map(_has_masked_entries, value))


def refuse_masked(value: object, what: str) -> None:
    if _has_masked_entries(value):
        raise ValueError(f"{what} has masked entries; fill them in first")


def plain_mask(mask: Any) -> Any:
    """Where a mask is itself masked, as `masked_array > 0` is, the entry is not observed."""
    mask = with_masks(mask, "mask")
    return mask.filled(0) if isinstance(mask, np.ma.MaskedArray) else mask


def is_dask(value: object) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def held(value: Any, what: str = "the tensor") -> tuple[Backend, Array]:
    """`value` as an array of some back end, with that back end. Lists become NumPy arrays."""
    if type(value) is not np.ndarray:
        refuse_sparse(value, what)
        refuse_masked(value, what)
        value = unwrapped(value, what)
    if not (backend := owner(value)):
        if type(value).__module__.startswith("pyttb") and hasattr(value, "data"):
            value = value.data
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{what} is not rectangular: {error}") from error
        if array.dtype == object:
            advice = ". Pass its to_tensor()" * hasattr(value, "to_tensor")
            kind = type(value).__name__
            raise TypeError(f"{what} must be an array of numbers; got {kind}{advice}")
        return held(array, what)
    working_dtype(backend.dtype(value), what)
    return backend, value


def dtype_of(value: Array) -> np.dtype[Any]:
    """The working dtype of an array of any back end."""
    backend, array = held(value)
    return working_dtype(backend.dtype(array))


def moved(value: Any, backend: Backend, dtype: Any) -> Array:
    """An array of any back end, on this one. From GPU to GPU it does not touch the host."""
    source, array = held(value)
    if source.name not in (backend.name, "numpy"):
        if "cpu" in (source.device, backend.device) or not hasattr(array, "__dlpack__"):
            array = source.to_numpy(array)
        else:
            with source.running():
                array = dense(source, source.asarray(array, dtype))
    return backend.asarray(array, dtype)


def to_host(value: Any, what: str = "the array") -> Any:
    """An array of any back end, as a NumPy array."""
    backend, array = held(value, what)
    return backend.to_numpy(array)
