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
    """Make a back end known, so that `backend=` finds it by name and its arrays select it.

    Parameters
    ----------
    backend : type
        A subclass of `Backend`. It replaces any that was registered under the same `name`.

    Returns
    -------
    type
        The same class, so that this function can be a class decorator.

    Raises
    ------
    ValueError
        If its name is "numpy", "torch" or "cupy".

    Examples
    --------
    >>> @register
    ... class Mine(type(get_backend("numpy"))):
    ...     name = "mine"
    ...     owning = classmethod(lambda cls, array: None)
    >>> get_backend("mine").name
    'mine'
    """
    if not (isinstance(backend, type) and isinstance(getattr(backend, "name", None), str)):
        raise TypeError(f"register takes a subclass of Backend that has a `name`; got {backend!r}")
    if backend.name in _BUILT_IN.keys() - {"jax"}:  # a user's own may have that name, and wins
        raise ValueError(f"the name {backend.name!r} belongs to a built-in back end")
    _registered[backend.name] = backend
    return backend


def names() -> list[str]:
    """Every back end's name, installed or not."""
    return list(_BUILT_IN | _registered)


def get_backend(name: str | Backend | None = None, device: Any = None) -> Backend:
    """Find a back end, and bind it to a device.

    Parameters
    ----------
    name : str or Backend, optional
        "numpy", "torch", "cupy", "jax", a registered name, or a back end itself. By default,
        the first of these that has the device.
    device : optional
        Text such as "cpu" or "cuda:1", or the library's own device object. By default, the
        library's default device.

    Returns
    -------
    Backend
        The back end on that device.

    Raises
    ------
    BackendUnavailableError
        If the library or the device is missing. The message says what to install.
    ValueError
        If no back end has that name.

    Examples
    --------
    >>> backend = get_backend(device="cpu")
    >>> backend.name, backend.device
    ('numpy', 'cpu')
    """
    if name is None:
        return _first_with(device)
    if isinstance(name, str):
        return _class_named(name)(device)
    if Backend not in type(name).__mro__:
        raise TypeError(f"backend must be one of {names()} or a Backend; got {name!r}")
    return name if device is None else type(name)(device)


def owner(array: object) -> Backend | None:
    """Find the back end that holds an array. No library is imported for this.

    Parameters
    ----------
    array : object
        Any value.

    Returns
    -------
    Backend or None
        The back end of the array's library on the array's device, or None if there is none.

    Examples
    --------
    >>> owner(np.ones(3)).name, owner([1.0, 1.0])
    ('numpy', None)
    """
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
