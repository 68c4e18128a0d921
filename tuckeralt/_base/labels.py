"""Matching xarray's arrays by the names of their dimensions. xarray itself is never imported."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from .arrays import plain_mask, to_host

Dims = tuple[Hashable, ...]


def dims_of(value: object) -> Dims:
    """The names of an array's dimensions, or none."""
    dims: Dims = getattr(value, "dims", ())
    is_labelled = any(kind.__module__.startswith("xarray.") for kind in type(value).__mro__)
    return dims if is_labelled and isinstance(dims, tuple) else ()


def in_order_of(dims: Dims, value: Any) -> Any:
    """`value` with each dimension that `dims` names in that place, and the rest in their order."""
    if len(own := dims_of(value)) != len(dims) or own == dims:
        return value
    others = (dim for dim in own if dim not in dims)
    return value.transpose(*(dim if dim in own else next(others) for dim in dims))


def both_in_order_of(dims: Dims, tensor: Any, mask: Any) -> tuple[Any, Any]:
    """`in_order_of`, with a mask that goes by position turned as its tensor is."""
    ordered = in_order_of(dims, tensor)
    if ordered is tensor or mask is None:
        return ordered, mask
    mask, own = to_host(plain_mask(mask_for(tensor, mask)), "mask"), dims_of(tensor)
    if mask.ndim > len(own):
        return ordered, mask  # which will be refused
    return ordered, mask[(None,) * (len(own) - mask.ndim)].transpose(
        [*map(own.index, ordered.dims)]
    )


def mask_for(tensor: Any, mask: Any) -> Any:
    """A mask whose axes are in the tensor's order, with a size of 1 for those that it lacks."""
    dims, own = dims_of(tensor), dims_of(mask)
    if not (shared := [dim for dim in own if dim in dims]):
        return mask
    for dim in shared:
        ours, theirs = (getattr(array, "indexes", {}).get(dim) for array in (tensor, mask))
        if ours is None or theirs is None or ours.equals(theirs) or not theirs.is_unique:
            continue
        if (places := theirs.get_indexer(ours)).min() >= 0:  # the same labels in another order
            mask = mask.isel({dim: places})
    if len(own) == len(dims):
        return in_order_of(dims, mask)
    if len(shared) < len(own):
        raise ValueError(f"mask has the dimensions {own}, but the tensor has {dims}")
    values = mask.transpose(*(dim for dim in dims if dim in own)).values
    return values[tuple(slice(None) if dim in own else None for dim in dims)]
