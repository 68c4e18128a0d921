"""Finding the back end for a name, a device or an array."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import Any

import numpy as np

from ._numpy import NumpyBackend
from ._protocol import Backend, BackendUnavailableError

_BUILT_IN = {
    "numpy": "NumpyBackend",
    "torch": "TorchBackend",
    "cupy": "CupyBackend",
    "jax": "JaxBackend",
}
_INSTALL = {
    "torch": "the extra tuckeralt[torch] (pip install torch)",
    "cupy": "the extra tuckeralt[cupy-cuda12] or tuckeralt[cupy-cuda13], to match your driver",
    "jax": "the extra tuckeralt[jax] (pip install jax)",
}
_NUMPY = NumpyBackend()
_registered: dict[str, type[Backend]] = {}


def register(backend: type[Backend]) -> type[Backend]:
    """Make a back end known by its name and for its arrays. Also a class decorator."""
    if backend.name in _BUILT_IN.keys() - {"jax"}:  # a user's own may have that name, and wins
        raise ValueError(f"the name {backend.name!r} belongs to a built-in back end")
    _registered[backend.name] = backend
    return backend


def names() -> list[str]:
    """Every back end's name, installed or not."""
    return list(_BUILT_IN | _registered)


def get_backend(name: str | Backend | None = None, device: Any = None) -> Backend:
    """The back end of this name on this device. With no name, the first that has the device."""
    if name is None:
        return _first_with(device)
    if isinstance(name, str):
        return _class_named(name)(device)
    if Backend not in type(name).__mro__:
        raise TypeError(f"backend must be one of {names()} or a Backend; got {name!r}")
    return name if device is None else type(name)(device)


def owner(array: object) -> Backend | None:
    """The back end that holds `array`. Only libraries that are already imported are asked."""
    if type(array) is np.ndarray and not _registered:
        return _NUMPY
    loaded = (_class_named(name) for name in _BUILT_IN if sys.modules.get(name))
    for candidate in (*_registered.values(), *loaded):
        if backend := candidate.owning(array):
            return backend
    return None


def _class_named(name: str) -> type[Backend]:
    name = "torch" if name == "pytorch" else name  # TensorLy's spelling
    if name in _registered:
        return _registered[name]
    if name not in _BUILT_IN:
        raise ValueError(f"backend must be one of {names()}; got {name!r}")
    try:
        import_module(name)
    except ImportError as error:
        raise BackendUnavailableError(
            f"cannot import {name} ({error}). Install {_INSTALL[name]}."
        ) from error
    backend: type[Backend] = getattr(import_module(f"._{name}", __package__), _BUILT_IN[name])
    return backend


def _first_with(device: Any) -> Backend:
    reasons = []
    for name in names():
        try:
            return get_backend(name, device)
        except BackendUnavailableError as error:
            reasons.append(f"\n  {name}: {error}")
    raise BackendUnavailableError(f"no back end can run on {str(device)!r}:{''.join(reasons)}")
