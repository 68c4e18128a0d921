"""What is asked of a simulated device."""

from copy import deepcopy
from dataclasses import dataclass, field

WAITING = {"svd", "eigh"}  # these solvers read their status back


@dataclass
class Meter:
    reads: list = field(default_factory=list)
    """The entries of each transfer to the host."""
    uploads: list = field(default_factory=list)
    overlapped: list = field(default_factory=list)
    """The uploads that came from pinned memory, on a stream of their own."""
    kernels: list = field(default_factory=list)
    """The name of each operation that is not a view. A solver counts as one."""
    solvers: list = field(default_factory=list)
    """The name of each solver that ran, and the shape of its matrix."""
    allocations: list = field(default_factory=list)
    """In bytes."""
    capacity: int = 2**40
    """The bytes of the largest array that the device can hold."""

    @property
    def waits(self):
        """An upload from pageable memory waits for the device, too."""
        hidden = sum(name in WAITING for name, _ in self.solvers)
        return len(self.reads) + len(self.uploads) - len(self.overlapped) + hidden

    def clear(self):
        for value in vars(self).values():
            if isinstance(value, list):
                value.clear()

    def of(self, call):
        self.clear()
        call()
        return deepcopy(self)

    def of_sweeps(self, call, first=2, count=2):
        """What `count` more sweeps add to a run."""
        short, long = (
            self.of(lambda n=n: call(tol=0, max_sweeps=n)) for n in (first, first + count)
        )
        for name in "reads", "uploads", "kernels", "solvers":
            for item in getattr(short, name):
                if item in getattr(long, name):
                    getattr(long, name).remove(item)
        return long


METER = Meter()
