"""Methods: the pieces of the engine that a call's arguments select, and what they need."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from .._base.linalg import positive_qr
from .._engine import acceleration, finish, stopping, sweeps, updates
from .._engine.data import Data
from .._engine.loop import Fit, Run
from .._engine.non_negative import ends
from .._engine.non_negative.hals import Extrapolated, Hals, Sparsity
from .._engine.run_state import Start, Sweep
from .._engine.spectrum import gram_floor
from .._engine.updates import Update
from .checks import choice

Floor = Callable[[np.dtype[Any], int], float]
Solver = Callable[[np.random.Generator, Start], Update]


def _canonical(data: Data, run: Run, modes: Collection[int]) -> Fit:
    tensor = data.tensor
    core, factors, weakest = finish.canonical(
        tensor.backend, run.core, run.factors, modes, tensor.lead
    )
    return Fit(run._replace(core=core, factors=factors), data.squared_error(core, factors), weakest)


@dataclass(frozen=True)
class Method:
    name: str
    update: Solver
    """Makes the update rule for one run, from a generator and the start."""
    rule: Callable[[float | None, float], stopping.Rule]
    sweep: Callable[[Update], Sweep] = sweeps.gauss_seidel
    finish: Callable[[Data, Run, Collection[int]], Fit] = _canonical
    floor: Floor = gram_floor
    """The precision that it needs, as `Settings.floor` for a dtype and a rank."""
    widen: Callable[[int], int] = int
    """The memory that it needs, as the rank whose room would do."""
    across_sweeps: bool = True
    repeatable: bool = False
    searches: bool = False
    """Whether, for a bound on the error, it starts from the best ranks that it can find."""
    escapes: bool = False
    """Whether it tries to leave a trap that a named start has led to."""
    quick: bool = False
    """Whether it may take a rough start, and a shortcut through another back end."""
    non_negative: bool = False
    """Whether it carries a core of its own, and needs a start with no negative entry."""
    takes_mask: bool = False
    lists: bool = False
    """Whether, with few entries observed, least squares on those may replace its sweep."""
    with_mask: Method | None = None
    """What takes its place where entries are missing."""

    def for_source(self, masked: bool) -> Method:
        return self.with_mask if masked and self.with_mask else self


_SOLVERS: dict[str, tuple[Solver, Floor]] = {
    "auto": (lambda rng, _: updates.fastest_hooi(rng), gram_floor),
    "svd": (lambda *_: updates.hooi, lambda *_: inf),
    "eig": (lambda *_: updates.hooi, lambda *_: -inf),
    "iterative": (lambda rng, _: updates.Iterative(rng), gram_floor),
}
_BASES = {"polar": updates.polar, "qr": positive_qr}
_ORDERS = {"gauss-seidel": sweeps.gauss_seidel, "jacobi": sweeps.jacobi}
_RULES = {"kkt": stopping.on_kkt, "objective": stopping.on_objective}


def hooi(solver: str = "auto", align: bool = False, **scheme: Any) -> Method:
    make, floor = choice(solver, "solver", _SOLVERS)
    update: Solver = (lambda *given: updates.greedy(make(*given))) if align else make
    return _method("HOOI", update, floor, **scheme)


def asi(basis: str = "polar", **scheme: Any) -> Method:
    update = updates.asi(choice(basis, "basis", _BASES))
    method = _method("ASI", lambda *_: update, gram_floor, **scheme)
    return replace(method, repeatable=scheme.get("accelerate") is None)


def _method(
    name: str,
    update: Solver,
    floor: Floor,
    order: str = "gauss-seidel",
    accelerate: str | None = None,
    stop: str = "kkt",
) -> Method:
    sweep, rule = choice(order, "order", _ORDERS), choice(stop, "stop", _RULES)
    method = Method(name, update, rule, sweep, floor=floor, across_sweeps=order != "jacobi")
    if choice(accelerate, "accelerate", {None: False, "locg": True}):
        return replace(
            method, sweep=lambda rule: acceleration.Locg(sweep(rule)), widen=acceleration.widened
        )
    return method


def non_negative(sparsity: Sparsity) -> Method:
    filling = Method(
        "non_negative_tucker",
        lambda *_: updates.hooi,  # which its sweep does not ask
        stopping.when_progress_fades,
        lambda _: Hals(sparsity),  # filling in has a momentum of its own
        ends.finished,
        floor=lambda *_: -inf,
        quick=True,
        non_negative=True,
        takes_mask=True,
    )
    return replace(filling, sweep=lambda _: Extrapolated(Hals(sparsity)), with_mask=filling)


def _guarded(rng: np.random.Generator, start: Start) -> Update:
    return updates.Guarded(rng, start.guards, start.products.tensor.stored)


FILLING = Method(
    "tucker",
    _guarded,
    stopping.when_settled,
    searches=True,
    escapes=True,
    takes_mask=True,
    lists=True,
)
DEFAULT = replace(
    FILLING,
    rule=stopping.when_little_is_left,
    sweep=acceleration.Overrelaxed,
    quick=True,
    with_mask=FILLING,
)
COMPLETING = replace(FILLING, name="complete", escapes=False)
BATCHED = {
    "hooi": Method("HOOI", lambda *_: updates.hooi, stopping.when_error_settles, escapes=True),
    "asi": replace(asi(), rule=stopping.when_settled, escapes=True),  # its sweeps gain less
}
