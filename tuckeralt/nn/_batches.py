"""Reading the user's batches, for a projection or for a network that is compressed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import DataLoader


def check_batches(loader: object) -> None:
    """Refuse what cannot be read several times as a series of batches."""
    if not isinstance(loader, Iterable):
        kind = type(loader).__name__
        if hasattr(loader, "__getitem__") and hasattr(loader, "__len__"):
            raise TypeError(
                f"got a {kind}, which holds samples, not batches: pass "
                "torch.utils.data.DataLoader(dataset, batch_size)"
            )
        raise TypeError(f"fitting needs a DataLoader or another iterable of batches; got {kind}")
    if isinstance(loader, Iterator):
        raise TypeError(
            "fitting reads the data several times, so it needs a DataLoader or another "
            f"re-iterable of batches, not a one-shot iterator; got {type(loader).__name__}"
        )
    if hasattr(loader, "shape"):
        raise TypeError("got one array, not batches: pass [array], or array.split(batch_size)")
    if isinstance(loader, Mapping):
        raise TypeError("got one dict, not batches: pass [batch]")


def items_of(loader: Iterable[Any]) -> Iterator[Any]:
    """Its items. A `DataLoader` shuffles with the CPU's generator, whatever the default device."""
    if not isinstance(loader, DataLoader) or torch.get_default_device().type == "cpu":
        yield from loader
        return
    place, done = getattr(loader.generator, "device", torch.device("cpu")), object()
    with place:
        items = iter(loader)
    while True:
        with place:
            item = next(items, done)
        if item is done:
            return
        yield item
