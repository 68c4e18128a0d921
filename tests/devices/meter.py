"""What is asked of a simulated device."""

import gc
import weakref
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

WAITING = {"svd", "eigh"}  # these solvers read their status back
JACOBI_DRIFT = 5  # in nε: the ‖VᴴV − I‖ that others have measured for cuSOLVER's Jacobi SVD


@dataclass
class Meter:
    reads: list = field(default_factory=list)
    """The entries of each transfer to the host."""
    uploads: list = field(default_factory=list)
    """The entries of each transfer to the device."""
    uploaded_bytes: list = field(default_factory=list)
    overlapped: list = field(default_factory=list)
    """The uploads that came from pinned memory, on a stream of their own."""
    pinned_bytes: list = field(default_factory=list)
    """Each allocation of pinned memory on the host."""
    kernels: list = field(default_factory=list)
    """The name of each operation that is not a view. A solver counts as one."""
    double_entries: list = field(default_factory=list)
    """For each kernel that touches double precision, the entries of its largest such array."""
    solvers: list = field(default_factory=list)
    """The name of each solver that ran, and the shape of its matrix."""
    allocations: list = field(default_factory=list)
    """In bytes."""
    live: int = 0
    """The bytes that the device holds now."""
    peak: int = 0
    """The most that it has held since `clear`, beyond what it held then."""
    capacity: int = 2**40
    """The bytes that it can hold, beyond what it held at `clear`."""
    in_flight: int = 0
    """The copies that have begun on a stream, and have not been waited for."""
    _base: int = 0

    @property
    def waits(self):
        """An upload from pageable memory waits for the device, too."""
        hidden = sum(name in WAITING for name, _ in self.solvers)
        return len(self.reads) + len(self.uploads) - len(self.overlapped) + hidden

    @property
    def free(self):
        return self.capacity - (self.live - self._base)

    def hold(self, owner, nbytes, full):
        """Count `nbytes` as live for as long as `owner` is, or raise the exception `full`."""
        if id(owner) in _owners:
            return
        if nbytes > self.free:
            raise full("the simulated device is full")
        _owners.add(id(owner))
        self.live += nbytes
        self.peak = max(self.peak, self.live - self._base)
        weakref.finalize(owner, self._release, id(owner), nbytes)

    def _release(self, key, nbytes):
        _owners.discard(key)
        self.live -= nbytes

    def upload(self, entries, nbytes, overlapped=False):
        self.uploads.append(entries)
        self.uploaded_bytes.append(nbytes)
        if overlapped:
            self.overlapped.append(entries)

    def kernel(self, name, double_entries):
        self.kernels.append(name)
        if most := max(double_entries, default=0):
            self.double_entries.append(most)

    def clear(self):
        for value in vars(self).values():
            if isinstance(value, list):
                value.clear()
        self.restart_peak()

    def restart_peak(self):
        if self.live > 2**20:  # freeing an earlier call's garbage would hide part of the next peak
            gc.collect()
        self._base, self.peak = self.live, 0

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


def with_jacobi_drift(vectors):
    """Orthonormal columns, mixed so that they are as far from that as a Jacobi solver's."""
    count = vectors.shape[-1]
    mixing = np.random.default_rng(count).standard_normal((count, count))
    mixing = mixing + mixing.T
    drift = JACOBI_DRIFT * max(vectors.shape[-2:]) * np.finfo(vectors.dtype).eps
    mixing *= drift / 2 / np.linalg.norm(mixing, 2)
    return vectors + vectors @ mixing.astype(vectors.dtype)


_owners = set()
METER = Meter()
