"""Recognising PyTorch's `DTensor`, without importing PyTorch."""

from __future__ import annotations

import sys
from typing import Any


def is_dtensor(value: object) -> bool:
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def is_sharded(value: Any) -> bool:
    """Whether `value` is a DTensor that this process does not hold in full."""
    return is_dtensor(value) and not all(place.is_replicate() for place in value.placements)


def local_part(value: Any, what: str = "the tensor") -> Any:
    """The part of a DTensor that this process holds, as a plain tensor."""
    torch = sys.modules["torch"]
    if value.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            f"{what} is a DTensor that requires a gradient, and gradients do not flow between "
            "processes here. Pass its detach(), or its full_tensor() if you need the gradient."
        )
    with torch.no_grad():
        local = value.to_local()
    # After `redistribute`, the values may still be on their way.
    return (local.wait() if hasattr(local, "wait") else local).detach()


def unwrapped(value: Any, what: str) -> Any:
    """A replicated DTensor as a plain tensor, and anything but a DTensor as it is."""
    if not is_dtensor(value):
        return value
    check_membership(value, what)
    if is_sharded(value):
        raise TypeError(
            f"{what} is a DTensor with placements {value.placements}, and here each process "
            "needs all of it. Gradients, masks, batches, packing and a result's methods do not "
            "run on shards: pass its full_tensor() if that fits."
        )
    return local_part(value, what)


def check_membership(value: Any, what: str = "the tensor") -> None:
    if value.device_mesh.get_coordinate() is None:
        raise ValueError(f"{what} is a DTensor on a mesh that does not include this process")
