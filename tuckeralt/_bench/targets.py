"""The back ends and devices of this machine, and a clock that waits for them."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend, BackendUnavailableError, get_backend
from tuckeralt_backends._registry import names

_DEVICES = {"numpy": ["cpu"], "torch": ["cpu", "cuda"], "cupy": ["cuda"], "jax": ["cpu", "cuda"]}


@dataclass(frozen=True)
class Target:
    """A back end on a device. A user's own is on its default device, which is None."""

    name: str
    device: str | None

    def __str__(self) -> str:
        is_only_one = _DEVICES.get(self.name, [None]) == [self.device]
        return self.name if is_only_one else f"{self.name}-{self.device}"

    @property
    def backend(self) -> Backend:
        return get_backend(self.name, self.device)

    def put(self, array: Any) -> Array:
        return self.backend.asarray(array, array.dtype)

    def wait(self) -> None:
        """Reading a value back waits for all the work that was queued before it."""
        if self.name == "jax":
            jax = import_module("jax")
            jax.block_until_ready(jax.live_arrays(str(self.device).partition(":")[0]))
        elif self.device != "cpu":
            with (backend := self.backend).running():
                backend.to_numpy(backend.zeros((1,), np.float32))

    def seconds(self, call: Callable[[], Any]) -> tuple[float, Any]:
        """How long a call takes, until the device has finished it, and its value."""
        self.wait()
        began = time.perf_counter()
        with self.backend.running() if self.name == "jax" else nullcontext():  # for its float64
            value = call()
        self.wait()
        return time.perf_counter() - began, value


NUMPY = Target("numpy", "cpu")


def known() -> list[Target]:
    """Whether this machine has them or not."""
    return [Target(name, device) for name in names() for device in _DEVICES.get(name, [None])]


def available() -> list[Target]:
    """Those that this machine has. Each GPU counts, if there are several."""
    found = []
    for target in known():
        with suppress(BackendUnavailableError):
            get_backend(target.name, target.device)
            found.append(target)
            for index in range(1, 64 * (target.device == "cuda")):
                get_backend(target.name, f"cuda:{index}")
                found.append(Target(target.name, f"cuda:{index}"))
    return found


def named(word: str) -> list[Target]:
    """Such as "torch-cuda:1", or "torch" for each of its devices here."""
    name, _, device = (word, "", "") if word in names() else word.partition("-")
    if name not in names():
        raise ValueError(f"a back end is one of {', '.join(map(str, known()))}; got {word!r}")
    if device:
        return [Target(name, device)]
    return [t for t in available() if t.name == name] or [t for t in known() if t.name == name][:1]
