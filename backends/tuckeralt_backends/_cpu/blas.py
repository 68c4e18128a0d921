"""The threads of NumPy's BLAS.

OpenBLAS as NumPy and SciPy ship it has one pool for the process. We hold that to one thread and
share the work among our own, as many as the user gave BLAS: thin products scale better that way,
and BLAS threads that spin between calls cannot take cores from ours.

MKL has a setting for each thread, so it is held to one in our workers alone. Apple's Accelerate
cannot be asked or limited, so our workers run beside it. Any other BLAS threads for itself.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found too)
from threadpoolctl import ThreadpoolController

from .threads import Item, Outcome, SharedSetting


def _in_use(libraries: list[Any]) -> list[Any]:
    """Without the copies that other packages bring for themselves, as faiss and scs do."""

    def shipper(library: Any) -> str | None:
        folder = Path(library.filepath).parent
        if folder.name in (".dylibs", ".libs"):
            return folder.parent.name
        return folder.stem if folder.suffix == ".libs" else None

    ours = {"numpy", "scipy"}
    if not ours <= set(map(shipper, libraries)):  # then the system's BLAS serves one of them
        return [library for library in libraries if shipper(library) in {None, *ours}]
    return [library for library in libraries if shipper(library) in ours]


_libraries = _in_use(ThreadpoolController().select(user_api="blas").lib_controllers)
_pools = [
    library
    for library in _libraries
    if library.internal_api == "openblas" and library.threading_layer == "pthreads"
]
_mkls = [library for library in _libraries if library.internal_api == "mkl"]
IS_HELD = len(_pools) + len(_mkls) == len(_libraries)


def _set_threads(counts: list[int]) -> None:
    for pool, count in zip(_pools, counts, strict=True):
        pool.set_num_threads(count)
        # From version 3.8, threadpoolctl ignores all but the first thread that set a limit. The
        # last of several concurrent calls must be able to restore it, whichever thread that is.
        if hasattr(pool, "clear_controlling_thread"):
            pool.clear_controlling_thread()


pool_threads = SharedSetting(
    lambda: [pool.num_threads for pool in _pools], _set_threads, [1] * len(_pools)
)


def allowed_threads() -> int:
    """How many threads the user lets BLAS have."""
    others = [library.num_threads for library in _libraries if library not in _pools]
    return int(min([*pool_threads.users_value(), *others] or [_threads_by_environment()]))


def _threads_by_environment() -> int:
    """For a BLAS that cannot be asked."""
    for name in "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS":
        if (count := os.environ.get(name, "").partition(",")[0].strip()).isdecimal():
            return max(1, int(count))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_one_thread(function: Callable[[Item], Outcome]) -> Callable[[Item], Outcome]:
    """`function`, for one of our workers to call."""

    def limited(item: Item) -> Outcome:
        setters = [library.dynlib.MKL_Set_Num_Threads_Local for library in _mkls]
        before = [setter(1) for setter in setters]
        try:
            return function(item)
        finally:
            for setter, count in zip(setters, before, strict=True):
                setter(count)

    return limited if _mkls else function
