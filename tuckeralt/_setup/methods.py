"""Methods: the pieces of the engine that a call's arguments select."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from .._base.linalg import positive_qr
from .._engine import stopping, sweeps, updates
from .._engine.acceleration import Locg
from .._engine.spectrum import gram_floor
from .._engine.state import Sweep
from .checks import choice

Floor = Callable[[np.dtype[Any], int], float]
Solver = Callable[[np.random.Generator], updates.Update]


@dataclass(frozen=True)
class Method:
    name: str
    sweep: Callable[[np.random.Generator], Sweep]
    """Makes the sweep for one run."""
    rule: Callable[[float | None, float], stopping.Rule]
    floor: Floor = gram_floor
    across_sweeps: bool = True


_SOLVERS: dict[str, tuple[Solver, Floor]] = {
    "auto": (updates.fastest_hooi, gram_floor),
    "svd": (lambda _: updates.hooi, lambda *_: inf),
    "eig": (lambda _: updates.hooi, lambda *_: -inf),
    "iterative": (updates.Iterative, gram_floor),
}
_BASES = {"polar": updates.polar, "qr": positive_qr}
_ORDERS = {"gauss-seidel": sweeps.gauss_seidel, "jacobi": sweeps.jacobi}
_ACCELERATORS: dict[str | None, Callable[[Sweep], Sweep]] = {None: lambda s: s, "locg": Locg}
_RULES = {"kkt": stopping.on_kkt, "objective": stopping.on_objective}


def hooi(solver: str = "auto", align: bool = False, **scheme: Any) -> Method:
    make, floor = choice(solver, "solver", _SOLVERS)
    return _method(
        "HOOI", (lambda rng: updates.greedy(make(rng))) if align else make, floor, **scheme
    )


def asi(basis: str = "polar", **scheme: Any) -> Method:
    update = updates.asi(choice(basis, "basis", _BASES))
    return _method("ASI", lambda _: update, gram_floor, **scheme)


def _method(
    name: str,
    solver: Solver,
    floor: Floor,
    order: str = "gauss-seidel",
    accelerate: str | None = None,
    stop: str = "kkt",
) -> Method:
    in_order, faster = (
        choice(order, "order", _ORDERS),
        choice(accelerate, "accelerate", _ACCELERATORS),
    )
    rule = choice(stop, "stop", _RULES)
    return Method(name, lambda rng: faster(in_order(solver(rng))), rule, floor, order != "jacobi")


DEFAULT = Method("tucker", hooi().sweep, stopping.when_settled)
BATCHED = {
    "hooi": Method(
        "HOOI", lambda _: sweeps.gauss_seidel(updates.hooi), stopping.when_error_settles
    ),
    "asi": Method("ASI", asi().sweep, stopping.when_settled),  # its sweeps gain less
}
