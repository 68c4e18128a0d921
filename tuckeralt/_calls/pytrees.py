"""Results as JAX's pytrees, whose leaves are the core and the factors."""

from __future__ import annotations

import sys
from typing import Any, Self

import numpy as np

from .._base.imports import after_import

_waiting: list[type[Any]] = []


class Pytree:
    """A dataclass with `core` and `factors`. JAX learns of it once both have been imported."""

    def __init_subclass__(cls) -> None:
        _waiting.append(cls)
        _register()

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields. Unlike `dataclasses.replace`, it keeps the private ones."""
        other = object.__new__(type(self))
        Pytree.__setstate__(other, vars(self) | fields)
        return other


def _register() -> None:
    while _waiting and (tree_util := sys.modules.get("jax.tree_util")):
        tree_util.register_pytree_node(_waiting.pop(), _flattened, _unflattened)


after_import("jax", _register)


class _Static:
    """The other fields. JAX compiles again if they differ, since a result may be returned."""

    def __init__(self, rest: Any) -> None:
        self.rest = rest

    def __hash__(self) -> int:
        return hash(self.rest.modes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static):
            return False
        ours, theirs = vars(self.rest), vars(other.rest)
        return ours.keys() == theirs.keys() and all(_same(ours[k], theirs[k]) for k in ours)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return (
        first is second
        or np.array_equal(first, second)
        or bool(np.all(first != first) and np.all(second != second))
    )


def _flattened(result: Any) -> tuple[Any, _Static]:
    if getattr(result, "_corrected", None):
        raise TypeError(
            "this result was packed with max_error or with missing entries, and JAX cannot trace "
            "its corrections. Pass result.to_tensor(), or its core and factors."
        )
    return (result.core, result.factors), _Static(result._with(core=None, factors=None))


def _unflattened(static: _Static, arrays: Any) -> Any:
    return static.rest._with(core=arrays[0], factors=arrays[1])
