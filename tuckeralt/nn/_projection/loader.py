"""The batches that a projection is fitted to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from tuckeralt_backends import Backend, get_backend

from ..._base.arrays import dtype_of, held, moved
from .._batches import check_batches, items_of
from .stream import cascade

# Smaller batches are joined. That saves launches, and a back end takes the norm of a small array
# in double precision, which would add up to work of the data's size.
LOADER_BLOCK_ENTRIES = 2**18


def tensor_in(item: Any) -> Any:
    """The first item of a tuple. Of a dict, the array with the most axes, floats before others.

    A mask is not a candidate beside any other array.
    """
    value = item[0] if isinstance(item, tuple | list) and item else item
    if not isinstance(value, Mapping):
        return value
    arrays = {key: each for key, each in value.items() if hasattr(each, "ndim")}
    kinds = {
        key: ("mask" not in str(key), array.ndim, held(array)[0].dtype(array).kind in "fc")
        for key, array in arrays.items()
    }
    found = [key for key, kind in kinds.items() if kind == max(kinds.values())]
    if len(found) != 1:
        raise ValueError(
            f"cannot tell which of the batch's {found or list(value)} is to be projected. "
            "Pass batches that hold only that one"
        )
    return arrays[found[0]]


class Batches:
    """The user's batches, checked, on one device, and less their mean if that is asked for.

    They come in their own working precision or, with `double`, in double precision. An axis whose
    length varies is folded into axis 0, and left with a size of 1. `compressed` gives the axes that
    must not vary, from their number.
    """

    def __init__(
        self,
        loader: Iterable[Any],
        compressed: Callable[[int], list[int]],
        center: bool,
        device: Any,
        bar: Any,
        double: bool,
    ) -> None:
        check_batches(loader)
        self._loader, self._device, self._bar, self._double = loader, device, bar, double
        self.sample: Any = None
        """Zeros, of the shape of a sample and of the dtype that the batches come in."""
        self.mean: Any = None
        self._varying: list[int] = []
        shapes = (tuple(batch.shape) for _, batch in self._given())
        first = next(shapes, ())
        if len(first) > 1 and (whole := set(range(1, len(first))) - {*compressed(len(first))}):
            alike = {shape for shape in shapes if len(shape) == len(first)}
            self._varying = [a for a in sorted(whole) if any(s[a] != first[a] for s in alike)]
        origin = next(self._checked())[0].clone()
        if center:  # summing the differences from one sample loses no digits to a large offset
            self.mean = origin
            sums = ((len(batch), batch.sum(0)) for batch in self)
            count, total = cascade(lambda a, b: (a[0] + b[0], a[1] + b[1]), sums)
            self.mean = origin + total / count

    @property
    def is_single(self) -> bool:
        return self.sample.dtype in (torch.float32, torch.complex64)

    def __iter__(self) -> Iterator[torch.Tensor]:
        waiting, entries = [], 0
        for batch in self._checked():
            # Either way it is a copy, since a loader may fill the same buffer again.
            waiting.append(batch.clone() if self.mean is None else batch - self.mean)
            if (entries := entries + batch.numel()) >= LOADER_BLOCK_ENTRIES:
                yield waiting[0] if len(waiting) == 1 else torch.cat(waiting)
                waiting, entries = [], 0
        if waiting:
            yield torch.cat(waiting)

    def _given(self) -> Iterator[tuple[Backend, Any]]:
        for item in items_of(self._loader):
            self._bar.update()
            yield held(tensor_in(item), "a batch")

    def _checked(self) -> Iterator[torch.Tensor]:
        empty = True
        for holder, given in self._given():
            if len(batch := self._converted(holder, given)):
                empty = False
                yield batch
        if empty:
            raise ValueError("the loader gave no sample. It must give them anew on every pass")

    def _converted(self, holder: Backend, batch: Any) -> Any:
        if self._varying and batch.ndim > max(self._varying):
            sample = [1 if axis in self._varying else size for axis, size in enumerate(batch.shape)]
            others = [axis for axis in range(1, batch.ndim) if axis not in self._varying]
            batch = holder.permute(batch, [0, *self._varying, *others]).reshape((-1, *sample[1:]))
        if self.sample is None:
            if batch.ndim < 2 or 0 in batch.shape[1:]:
                raise ValueError(f"a batch needs samples along axis 0; got {tuple(batch.shape)}")
            self.backend = get_backend("torch", self._device or holder.device)
            self.dtype = dtype_of(batch)
            working = np.result_type(self.dtype, np.float64) if self._double else self.dtype
            self.sample = self.backend.zeros(batch.shape[1:], working)
        if batch.shape[1:] != self.sample.shape or dtype_of(batch).kind != self.dtype.kind:
            raise ValueError(
                f"the samples differ: {tuple(batch.shape[1:])} in {dtype_of(batch)} came after "
                f"{tuple(self.sample.shape)} in {self.dtype}. Only axes that modes leaves out "
                "may vary in length"
            )
        return moved(batch, self.backend, self.backend.dtype(self.sample))
