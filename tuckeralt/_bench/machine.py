"""The hardware and the versions that a figure was measured on."""

from __future__ import annotations

import os
import platform
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from tuckeralt_backends._cpu.kernels import IN_USE

from .._base.version import __version__
from .targets import Target

_PACKAGES = (
    "numpy", "scipy", "torch", "cupy", "cupy-cuda12x", "cupy-cuda13x", "jax",
    "tensorly", "pyttb", "tntorch",
)  # fmt: skip


def versions() -> dict[str, str]:
    found = {"system": platform.platform(), "python": platform.python_version()}
    found["tuckeralt"] = __version__
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def hardware(targets: list[Target]) -> dict[str, Any]:
    import psutil
    from threadpoolctl import threadpool_info

    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).split(":")[1].strip()
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "blas": sorted({f"{p['internal_api']} {p.get('architecture', '')}".strip() for p in pools}),
        "kernels": IN_USE,
        "gpus": {str(t): name for t in targets if "cuda" in str(t.device) and (name := _gpu(t))},
    }


def _gpu(target: Target) -> str | None:
    with suppress(Exception):  # the rows of a back end that fails will say why
        index = int(target.backend.device.partition(":")[2])
        library = import_module(target.name)
        if target.name == "torch":
            return str(library.cuda.get_device_name(index))
        if target.name == "cupy":
            return str(library.cuda.runtime.getDeviceProperties(index)["name"].decode())
        return str(library.devices("cuda")[index].device_kind)
    return None
