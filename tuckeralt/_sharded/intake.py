"""Input that is spread over processes: a PyTorch DTensor that is sharded along one mode."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import check_range, held, loses_range, working_dtype
from .._base.dtensors import check_membership, local_part
from .._base.linalg import dense
from .._calls.intake import Input, Outcome, checked_shape, chosen_backend
from .._tensors.base import MissingValuesError, NotFiniteError, Tensor
from .._tensors.budget import Workspace
from .processes import Processes
from .shards import Layout, Shard
from .tensor import Sharded


class _Description(NamedTuple):
    """What one process has been given."""

    shape: tuple[int, ...]
    mode: int
    dtype: str
    local_shape: tuple[int, ...]
    order: list[int]


class ShardedInput(Input):
    """Every process makes one at the same time. They check their shards together.

    Only the first process opens it, inside `run`.
    """

    def __init__(self, value: Any, backend: Any, device: Any, memory: Any, mask: Any) -> None:
        mode = _sharded_mode(value)
        self.backend, self._local = held(local_part(value.detach()))
        self.dtype = working_dtype(self.backend.dtype(self._local))
        self.given_dtype, self.itemsize = self.backend.dtype(self._local), self._local.itemsize
        self.processes = processes = Processes(value.device_mesh.get_group(), self.backend)

        def describe() -> _Description:
            local_part(value)  # which refuses a gradient
            self._check_options(backend, device, memory, mask)
            shapes = tuple(value.shape), tuple(self._local.shape)
            order = self.backend.memory_order(self._local)
            return _Description(shapes[0], mode, str(value.dtype), shapes[1], order)

        processes.held["describe"] = describe
        found = processes.run(lambda: _checked(processes.each(call_held, "describe")))
        self.shape = self.whole_shape = checked_shape(value.shape)
        lengths = [each.local_shape[mode] for each in found]
        slabs = [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
        self._layout = partial(Layout, mode, slabs, found[np.argmax(lengths)].order)
        may_leave = backend is None and device is None
        if may_leave and (faster := self.backend.shortcut(self._local)):
            self.callers_backend, (self.backend, self._local) = self.backend, faster
            processes.backend = self.backend

    def _check_options(self, backend: Any, device: Any, memory: Any, mask: Any) -> None:
        if mask is not None:
            raise ValueError(
                "a sharded DTensor takes no mask, since filling in missing entries needs the whole "
                "tensor on one process. Pass its full_tensor() if that fits."
            )
        if memory is not None:
            raise ValueError(
                "a sharded DTensor takes no memory=, since its shards are already in memory"
            )
        own, chosen = self.backend, chosen_backend(self.backend, backend, device)
        if chosen.name != own.name or chosen.device not in (own.device, own.device.split(":")[0]):
            raise ValueError(
                f"a sharded DTensor runs where its shards lie, here with {own.name} on "
                f"{own.device}, and not with {chosen.name} on {chosen.device}. "
                "Leave backend and device out."
            )

    def run(self, work: Callable[[], Any]) -> Any:
        """The value of `work` on the first process, which may open the tensor, on all of them."""
        self.processes.held["input"] = self
        try:
            return self.processes.run(work)
        except MissingValuesError:
            raise MissingValuesError(
                "the tensor holds NaN. A sharded DTensor can have no missing values: replace them "
                "in each shard, or pass its full_tensor() with a mask if that fits."
            ) from None

    def solved(self, solve: Callable[[Any], Outcome], problem: Any) -> Outcome:
        """Each process's callback sees each iterate, and any may stop the run."""
        processes, own = self.processes, problem.callback
        processes.held["has callback"] = lambda: own is not None
        processes.held["callback"] = lambda iterate: own is not None and bool(own(iterate))

        def everyones(iterate: Any) -> bool:
            return any(processes.each(call_held, "callback", iterate))

        def on_first_process() -> Outcome:
            callback = everyones if any(processes.each(call_held, "has callback")) else None
            return solve(problem._replace(callback=callback))

        return cast(Outcome, self.run(on_first_process))

    def open(self, workspace: Callable[[], Workspace]) -> Tensor:
        tensor = self._in(self.dtype)
        if loses_range(self.given_dtype, self.dtype):
            try:
                in_range = tensor.energy() and not tensor.exponent
            except NotFiniteError:  # if the original is finite, its range is the cause
                in_range = False
            if not in_range:
                check_range(self._in(self.given_dtype).peak(), self.dtype)
        return tensor

    def _in(self, dtype: np.dtype[Any]) -> Sharded:
        return Sharded(self.processes, self._layout(dtype), self.shape, _place)

    def shard(self, layout: Layout) -> Shard:
        """This process's slab."""
        slab = layout.slabs[self.processes.index]
        if slab.start == slab.stop:
            return Shard(layout, None, slab)
        converts = self.given_dtype != layout.dtype or self.itemsize != layout.dtype.itemsize
        array: Array = self._local if converts else dense(self.backend, self._local)
        return Shard(layout, array, slab, converts)


def call_held(processes: Processes, key: str, *arguments: Any) -> Any:
    """A command that calls the function which each process keeps under `key`."""
    return processes.guarded(lambda: processes.held[key](*arguments))


def _place(processes: Processes, key: int, layout: Layout) -> None:
    processes.held[key] = processes.computed(lambda: processes.held["input"].shard(layout))


def _sharded_mode(value: Any) -> int:
    from torch.distributed.tensor import Shard as Placement

    check_membership(value)
    if len(value.placements) > 1 or type(value.placements[0]) is not Placement:
        raise ValueError(
            f"the DTensor has placements {value.placements}, but each process must hold one slab "
            "of its values. Use a one-dimensional mesh, and redistribute() it to Shard(mode)."
        )
    return int(value.placements[0].dim % value.ndim)


def _checked(found: list[_Description]) -> list[_Description]:
    """The shards must add up to the tensor. `DTensor.from_local` does not check that."""
    shape, mode, dtype, *_ = found[0]
    for index, each in enumerate(found):
        if (each.mode, each.dtype) != (mode, dtype):
            raise ValueError(
                f"process 0 holds a tensor of {dtype} that is sharded along mode {mode}, "
                f"and process {index} one of {each.dtype} along mode {each.mode}"
            )

    def others(sizes: tuple[int, ...]) -> tuple[int, ...]:
        return sizes[:mode] + sizes[mode + 1 :]

    # PyTorch may give an empty shard any shape with no entries.
    found = [
        each if all(each.local_shape) else each._replace(local_shape=(0,) * len(shape))
        for each in found
    ]
    slabs = [each.local_shape for each in found if all(each.local_shape)]
    fit = all(len(slab) == len(shape) and others(slab) == others(shape) for slab in slabs)
    fit = fit and sum(slab[mode] for slab in slabs) == shape[mode]
    if any(each.shape != shape for each in found) or (all(shape) and not fit):
        raise ValueError(
            f"shards of shapes {slabs} do not make up a tensor of shape {shape} along mode {mode}. "
            "If they are uneven, give DTensor.from_local the shape and stride of the whole tensor."
        )
    return found
