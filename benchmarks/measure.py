"""Timing, memory, the true error, and the machine's limits."""

import gc
import os
import platform
import time
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from tuckeralt._cli.peak_memory import peak_memory as _peak_memory
from tuckeralt_backends import BackendUnavailableError, get_backend, owner
from tuckeralt_backends._cpu.kernels import IN_USE

SLOW = 3  # seconds: a call this long is its own warm-up, and is not repeated


@dataclass(frozen=True)
class Target:
    """A back end on a device."""

    name: str
    device: str

    def __str__(self):
        return self.name if self.name in ("numpy", "cupy") else f"{self.name}-{self.device}"

    @property
    def backend(self):
        return get_backend(self.name, self.device)

    def put(self, array):
        return self.backend.asarray(array, array.dtype)

    def wait(self):
        """Reading a value back waits for all the work that was queued before it."""
        if self.name == "jax":
            import jax

            jax.block_until_ready(jax.live_arrays())
        elif self.device != "cpu":
            with self.backend.running():
                self.backend.to_numpy(self.backend.zeros((1,), np.float32))

    def seconds(self, call):
        self.wait()
        began = time.perf_counter()
        with self.backend.running() if self.name == "jax" else nullcontext():  # for its float64
            value = call()
        self.wait()
        return time.perf_counter() - began, value


NUMPY = Target("numpy", "cpu")


def targets():
    """Every back end and device that this machine has."""
    found = []
    others = [Target(name, device) for name in ("torch", "jax") for device in ("cpu", "cuda")]
    for target in NUMPY, *others, Target("cupy", "cuda"):
        with suppress(BackendUnavailableError):
            get_backend(target.name, target.device)
            found.append(target)
    return found


def peak_memory(target):
    """A block whose list gets the most memory that it added, in bytes."""
    gc.collect()
    return _peak_memory(target.backend)


def in_turn(calls, repeats=3):
    """For each call, its median seconds and its value. A slow one is its own warm-up."""
    firsts = {name: NUMPY.seconds(call) for name, call in calls.items()}
    times = {name: [first[0]] * (first[0] > SLOW) for name, first in firsts.items()}
    quick = [name for name in calls if not times[name]]
    for name in quick * repeats:
        times[name].append(NUMPY.seconds(calls[name])[0])
    return {name: (float(np.median(times[name])), firsts[name][1]) for name in calls}


def true_error(tensor, core, factors):
    """‖B − B̂‖ / ‖B‖ in double precision, slice by slice, without any library's own estimate."""
    wide = np.result_type(tensor, np.float64)
    core, first, *others = (owner(a).to_numpy(a).astype(wide) for a in [core, *factors])
    misfit = energy = 0.0
    for row, original in zip(first, tensor, strict=True):
        model = np.tensordot(row, core, 1)
        for factor in others:
            model = np.tensordot(model, factor, (0, 1))
        misfit += np.linalg.norm(original - model) ** 2
        energy += np.linalg.norm(original.astype(wide, copy=False)) ** 2
    return float(np.sqrt(misfit / energy))


def pass_limit(target, array, dtype, rank):
    """The least time for one product over `array`: to read it, or to multiply at GEMM speed."""
    side = min(2048, 8 * round(np.prod(array.shape) ** (1 / 3)))
    square, flat = target.put(np.ones((side, side), dtype)), target.seconds(array.ravel)[1]
    read, gemm = (
        min(target.seconds(call)[0] for _ in range(5))
        for call in (lambda: flat @ flat, lambda: square @ square)
    )
    return max(read, gemm * len(flat) * min(rank) / side**3)


def machine():
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).split(":")[1].strip()
    facts = {"processor": processor, "cores": os.cpu_count(), "python": platform.python_version()}
    facts["memory_gb"] = round(psutil.virtual_memory().total / 1e9)
    for name in "tuckeralt", "numpy", "torch", "jax", "tensorly", "pyttb", "tntorch":
        with suppress(metadata.PackageNotFoundError):
            facts[name] = metadata.version(name)
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    facts["blas"] = sorted({f"{p['internal_api']} {p.get('architecture', '')}" for p in pools})
    return facts | {"kernels": IN_USE, "targets": list(map(str, targets()))}


def table(rows):
    """Markdown for a list of dicts. A column that no row fills is left out."""
    names = list(dict.fromkeys(name for row in rows for name, value in row.items() if value != ""))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
