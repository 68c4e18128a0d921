"""The processes of a `torch.distributed` group, of which the first leads and the others follow.

Processes that each ran the algorithm would have to round alike. With another processor, card or
number of threads they do not: an eigenvector changes its sign, or one process stops a sweep early
and leaves the others waiting. So only the first process runs it. Whatever it needs of the shards
it broadcasts as a command, which every process carries out, and at the end it broadcasts the
result or the error.

The collectives are broadcast, reduce, all_reduce, gather and all_to_all_single, on tensors that
lie on the shards' device. Both gloo and NCCL have them. A process that could not allocate its
buffer for one would leave the others waiting in it. So small messages go through a buffer that is
set aside at the start, and all processes agree on any larger one before they use it.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import prod
from typing import Any, TypeVar, cast

import numpy as np
import torch
import torch.distributed as dist

from tuckeralt_backends import Array, Backend

from .._base.extras import require
from .._tensors.blocks import Region

cloudpickle = require("cloudpickle", "torch")  # a reduction may hold a lambda

RESERVED_BYTES = 2**20

Value = TypeVar("Value")
Command = Callable[..., Any]
"""It is called on every process, with that process's `Processes` as its first argument.

All work in it that may fail goes through `Processes.guarded`.
"""


class Processes:
    """One process's end of the group, for the length of one call.

    Parameters
    ----------
    group : torch.distributed.ProcessGroup
    holder : Backend
        PyTorch on this process's device.

    Attributes
    ----------
    backend : Backend
        The one that does the arithmetic: `holder`, or NumPy on the same memory.
    held : dict
        What this process keeps between commands, under keys that all processes share.
    """

    def __init__(self, group: Any, holder: Backend) -> None:
        self._group, self._torch, self.backend = group, holder, holder
        self.index, self.count = dist.get_rank(group), dist.get_world_size(group)
        self.held: dict[Any, Any] = {}
        self._postponed: list[tuple[Command, tuple[Any, ...]]] = []
        self._failure: BaseException | None = None
        self._in_command = False
        self._word = holder.zeros((1,), np.int64)
        (self._reserve,) = self.allocated([RESERVED_BYTES], np.uint8)

    # The course of a call.

    def run(self, work: Callable[[], Value]) -> Any:
        """Call `work` on the first process. Every process returns its value or raises its error."""
        try:
            value = self._follow() if self.index else self._lead(work)
            self._agree()  # a process may have had no room for its copy of the value
            return value
        finally:
            self.held.clear()

    def _lead(self, work: Callable[[], Value]) -> Value:
        try:
            message = self._encoded((None, value := work(), None))
        except BaseException as error:
            if not self._in_command:  # else a collective has failed, and so would the next
                self._broadcast(self._encoded((None, None, _portable(error))))
            raise
        self._broadcast(message)
        return value

    def _follow(self) -> Any:
        while True:
            commands, value, error = self._decoded(self._broadcast(None))
            if error is not None:
                raise pickle.loads(error) from self._failure
            if commands is None:
                return value
            self._carry_out(commands)

    def _carry_out(self, commands: Sequence[tuple[Command, tuple[Any, ...]]]) -> Any:
        return [command(self, *arguments) for command, arguments in commands][-1]

    # What the first process asks for.

    def postpone(self, command: Command, *arguments: Any) -> None:
        """Send a command that has no answer along with the next one that has."""
        self._postponed.append((command, arguments))

    def each(self, command: Command, *arguments: Any) -> list[Any]:
        """The value of a command on each process, in their order."""
        own, others = self._ask(_gathered, command, *arguments)
        failures, values = zip((None, own), *map(self._decoded, others), strict=True)
        if self._failure:
            raise self._failure
        for index, failure in enumerate(failures):
            if failure is not None:
                error = pickle.loads(failure)
                error.add_note(f"This happened on process {index} of the mesh.")
                raise error
        return list(values)

    def total(self, shape: Sequence[int], dtype: Any, command: Command, *arguments: Any) -> Array:
        """The sum over the processes of an array that is zero outside one region on each.

        The command gives that region and the values in it, or None if all are zero.
        """
        flat = self._ask(_summed, tuple(shape), dtype, command, *arguments)
        if flat[-1].item():
            self.each(lambda _: None)  # which raises the error
        values = flat[:-1].view(tuple(shape))
        return self.as_array(values.clone() if flat.nbytes <= RESERVED_BYTES else values)

    def _ask(self, command: Command, *arguments: Any) -> Any:
        commands, self._postponed = self._postponed, []
        message = self._encoded(([*commands, (command, arguments)], None, None))
        self._in_command = True
        self._broadcast(message)
        answer = self._carry_out([*commands, (command, arguments)])
        self._in_command = False
        return answer

    # What a command may use.

    def guarded(self, work: Callable[[], Value]) -> Value | None:
        """The value of `work`, or None if it or any earlier work of this process has failed.

        A process that has failed still takes part in the collectives, so that none waits for it.
        Its error goes to the first process with the answer.
        """
        if self._failure is None:
            try:
                return work()
            except BaseException as error:  # an interrupt or an exit must reach the others too
                self._failure = error
        return None

    def computed(self, work: Callable[[], Value]) -> Value | None:
        """`guarded`, under the back end's settings. The first process checks what overflows."""

        def running() -> Value:
            with self.backend.running(), np.errstate(all="ignore"):
                return work()

        return self.guarded(running)

    def exchange(
        self, outgoing: torch.Tensor, sent: list[int], incoming: torch.Tensor, received: list[int]
    ) -> None:
        """Send `sent[i]` entries of a vector to process i, and take `received[i]` from it."""
        dist.all_to_all_single(incoming, outgoing, received, sent, self._group)

    def allocated(self, sizes: Sequence[int], dtype: Any) -> list[torch.Tensor]:
        """Vectors of zeros that a collective can take. If any process has no room, all raise."""
        earlier, self._failure = self._failure, None
        vectors = self.guarded(lambda: [self._torch.zeros((size,), dtype) for size in sizes])
        self._agree()
        self._failure = earlier
        return cast(list[torch.Tensor], vectors)

    def _buffer(self, size: int, dtype: Any, own: int | None = None) -> torch.Tensor:
        """A vector of zeros, which holds until the next. All give one `size`, but may need less."""
        own, itemsize = size if own is None else own, np.dtype(dtype).itemsize
        if size * itemsize > RESERVED_BYTES:
            return self.allocated([own], dtype)[0]
        return self._reserve[: own * itemsize].view(getattr(torch, np.dtype(dtype).name)).zero_()

    def _largest(self, number: int) -> int:
        dist.all_reduce(self._word.fill_(number), dist.ReduceOp.MAX, self._group)
        return int(self._word)

    def _agree(self) -> None:
        """End the call on all processes, if any has failed to allocate."""
        if failed := self._largest(0 if self._failure is None else 1 + self.index):
            self._in_command = True  # so the first process has nothing more to tell the others
            raise MemoryError(
                f"process {failed - 1} of the mesh ran out of memory. Use more processes, or "
                "lower the rank."
            ) from self._failure

    def as_tensor(self, array: Array) -> torch.Tensor:
        """An array of `backend` as PyTorch's, on the same memory."""
        return cast(torch.Tensor, self._torch.asarray(array, self.backend.dtype(array)))

    def as_array(self, tensor: torch.Tensor) -> Array:
        """The reverse of `as_tensor`."""
        return tensor if self.backend is self._torch else tensor.numpy()

    # Messages.

    def _broadcast(self, message: torch.Tensor | None) -> torch.Tensor:
        """The first process's bytes, on all. The others pass None."""
        size = self._word.fill_(0 if message is None else len(message))
        dist.broadcast(size, group=self._group, group_src=0)
        data = self._buffer(int(size), np.uint8)
        dist.broadcast(
            data if message is None else data.copy_(message), group=self._group, group_src=0
        )
        return data

    def _encoded(self, message: Any) -> torch.Tensor:
        """Its bytes, on the host. An array or a back end in it arrives on the receiver's device."""
        file = io.BytesIO()
        _Pickler(file, self).dump(message)
        return torch.from_numpy(np.frombuffer(file.getbuffer(), np.uint8))

    def _decoded(self, data: torch.Tensor) -> Any:
        return _Unpickler(io.BytesIO(self._torch.to_numpy(data).data), self).load()


class _Pickler(cloudpickle.Pickler):  # type: ignore[name-defined, misc]
    def __init__(self, file: io.BytesIO, processes: Processes) -> None:
        super().__init__(file)
        self._processes = processes

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return self._processes._torch.to_numpy(value)
        return "backend" if value is self._processes.backend else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, processes: Processes) -> None:
        super().__init__(file)
        self._processes = processes

    def persistent_load(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._processes.backend
        return self._processes.guarded(lambda: self._processes._torch.asarray(value, value.dtype))


def _gathered(processes: Processes, command: Command, *arguments: Any) -> tuple[Any, list[Any]]:
    """This process's value and, on the first, the bytes of each other's error and value."""
    value, group = command(processes, *arguments), processes._group
    data = processes.guarded(lambda: processes._encoded((None, value) if processes.index else ()))
    if data is None:
        data = processes._encoded((_portable(processes._failure), None))
    longest, count = processes._largest(len(data)), processes.count
    own = longest if processes.index else (1 + count) * longest
    sent, *parts = processes._buffer((1 + count) * longest, np.uint8, own).view(-1, longest)
    sent[: len(data)].copy_(data)  # pickle stops at its end
    dist.gather(sent, parts or None, group=group, group_dst=0)
    return value, parts[1:]


def _summed(
    processes: Processes, shape: tuple[int, ...], dtype: Any, command: Command, *arguments: Any
) -> torch.Tensor:
    """The sum as a vector, with one more entry that counts the processes that have failed."""
    part: tuple[Region, Array] | None = command(processes, *arguments)
    flat = processes._buffer(prod(shape) + 1, dtype)
    if part is not None:
        processes.guarded(
            lambda: flat[:-1].view(shape)[part[0]].copy_(processes.as_tensor(part[1]))
        )
    if processes._failure:
        flat[-1] = 1
    reals = torch.view_as_real(flat) if flat.is_complex() else flat
    dist.reduce(reals, group=processes._group, group_dst=0)
    return flat


def _portable(error: BaseException | None) -> bytes:
    """The pickled error, or its description if it does not survive pickling."""
    for form in error, _WithoutInit(error):
        with suppress(Exception):
            pickle.loads(data := pickle.dumps(form))
            return data
    return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))


class _WithoutInit:
    """Pickles an error whose `__init__` does not take its `args`."""

    def __init__(self, error: Any) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _new_error, (type(self._error), self._error.args), vars(self._error)


def _new_error(kind: type[BaseException], args: tuple[Any, ...]) -> BaseException:
    return kind.__new__(kind, *args)
