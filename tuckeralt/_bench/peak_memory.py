"""The most memory that some work adds, on the host or on a device."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

from tuckeralt_backends import Backend

INTERVAL = 0.002  # seconds between two samples


@contextmanager
def peak_memory(backend: Backend) -> Iterator[list[int]]:
    """Yield a list that gets the most bytes that the block added on the back end's device.

    PyTorch and CuPy count a device's bytes exactly. Elsewhere the memory in use is sampled.
    """
    peak: list[int] = []
    if backend.device == "cpu":
        import psutil

        with suppress(OSError, AttributeError, TypeError):  # else freed memory hides what is taken
            ctypes.CDLL(None).malloc_trim(0)
        process = psutil.Process()
        with _sampled(lambda: process.memory_info().rss, peak):
            yield peak
    elif backend.name == "torch":
        runtime = getattr(import_module("torch"), backend.device.partition(":")[0])
        runtime.reset_peak_memory_stats(backend.device)
        before = runtime.memory_allocated(backend.device)
        yield peak
        peak.append(runtime.max_memory_allocated(backend.device) - before)
    elif backend.name == "cupy":
        pool = import_module("cupy").get_default_memory_pool()
        with backend.running():
            pool.free_all_blocks()
            before = pool.total_bytes()
        yield peak
        with backend.running():
            peak.append(pool.total_bytes() - before)
    else:
        with _sampled(lambda: -backend.free_bytes(), peak):
            yield peak


@contextmanager
def _sampled(in_use: Callable[[], int], peak: list[int]) -> Iterator[None]:
    samples, done = [in_use()], threading.Event()

    def sample() -> None:
        while not done.wait(INTERVAL):
            samples.append(in_use())

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield
    finally:
        done.set()
        sampler.join()
        peak.append(max(*samples, in_use()) - samples[0])
