"""Methods: the pieces of the engine that a call's arguments select, and what they need."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any, Literal

import numpy as np

from .._base.linalg import positive_qr
from .._engine import acceleration, finish, stopping, sweeps, updates
from .._engine.data import Data
from .._engine.incomplete import restarts
from .._engine.loop import Fit, Run
from .._engine.non_negative import ends
from .._engine.non_negative.hals import Extrapolated, Hals, Sparsity
from .._engine.plan import ending_with
from .._engine.run_state import Settings, Start, Sweep
from .._engine.search import Restarts, Search
from .._engine.spectrum import gram_floor
from .._engine.starting import two_level
from .._engine.updates import Update, WarmStarted
from .._tensors.budget import Workspace
from . import coverage, init
from .checks import choice
from .init import Ranks, Starter
from .intake import Input
from .listed import input_of
from .non_negative import starter as non_negative_starter

Solver = Callable[[np.random.Generator], Update]
Floor = Callable[[np.dtype[Any], int], float]
Schedule = Callable[[Start, Sequence[int]], Settings]
Opener = Callable[[Input, Ranks | None, Callable[[], Workspace]], Data]

ITERATIVE_SIDE = 1000  # from about this size, subspace iteration is several times faster than eigh
BOUND_SLACK = 200  # once a bound is met, further sweeps save no storage, so they need gain little


def _canonical(data: Data, run: Run, modes: Collection[int]) -> Fit:
    tensor = data.tensor
    core, factors, weakest = finish.canonical(
        tensor.backend, run.core, run.factors, modes, tensor.batch_axes
    )
    return Fit(run._replace(core=core, factors=factors), data.squared_error(core, factors), weakest)


def whole(source: Input, _: Ranks | None, workspace: Callable[[], Workspace]) -> Data:
    """Every entry counts, and none may be missing."""
    return Data(source.open(workspace))


def filled(source: Input, ranks: Ranks | None, workspace: Callable[[], Workspace]) -> Data:
    """Any missing entries are filled in from the model."""
    return source.observed(ranks, False) if source.is_masked else whole(source, ranks, workspace)


def _filled_or_listed(source: Input, ranks: Ranks | None, _: Callable[[], Workspace]) -> Data:
    """With few entries observed, least squares on those replaces filling in."""
    return source.observed(ranks, True)


def _in_turn(floor: Floor = gram_floor, **settings: Any) -> Schedule:
    """The modes in the user's order. `floor` gives `Settings.floor` for a dtype and a rank."""

    def schedule(start: Start, free: Sequence[int]) -> Settings:
        widest = max((factor.shape[-1] for factor in start.factors.values()), default=1)
        return Settings(free, floor(start.products.tensor.dtype, widest), **settings)

    return schedule


_IN_TURN = _in_turn()
_ORTHONORMAL_RESTARTS = Restarts()


def _fewest_passes(start: Start, free: Sequence[int]) -> Settings:
    """The order that makes the most of a product which the start has left.

    The first sweep leaves to its end the modes that the start has just updated. They then need no
    further pass, and their gain shows how much is left.
    """
    tensor, kept = start.products.tensor, start.products.valid(start.factors)
    if not (kept and kept[0] in free):
        return _IN_TURN(start, free)
    order = ending_with(kept[0], tensor.shape, {m: start.factors[m].shape[-1] for m in free})
    return replace(_IN_TURN(start, order), first=order[-2:] + order[:-2])


@dataclass(frozen=True)
class Method:
    """A piece for each step of a call, in the order in which the driver uses them."""

    name: str
    update: Solver
    """Makes the update rule for one run."""
    rule: Callable[[float | None, float], stopping.Rule]
    intake: Callable[..., Input] = input_of
    open: Opener = whole
    at_rank: Callable[[Any, Input, Ranks, Collection[int]], Starter] = init.at_rank
    within_bound: Callable[[Any, Input, Sequence[int], float], Starter] = init.by_truncation
    schedule: Schedule = _IN_TURN
    sweep: Callable[[Update], Sweep] = sweeps.gauss_seidel
    improve: Callable[[Search], None] = lambda search: None
    """What it tries after a run from a named start."""
    restarts: Restarts = _ORTHONORMAL_RESTARTS
    finish: Callable[[Data, Run, Collection[int]], Fit] = _canonical
    check: Callable[[Data, Fit], None] = lambda data, fit: None
    """Warns of what is wrong with the best fit."""
    widen: Callable[[int], int] = int
    """The memory that it needs, as the rank whose workspace would do."""
    model: Literal["orthonormal", "non-negative"] = "orthonormal"
    with_mask: Method | None = None
    """What takes its place where entries are missing."""

    def for_source(self, masked: bool) -> Method:
        return self.with_mask if masked and self.with_mask else self


_SOLVERS: dict[str, tuple[Solver, Floor]] = {
    "auto": (partial(WarmStarted, side=ITERATIVE_SIDE), gram_floor),
    "svd": (lambda _: updates.hooi, lambda *_: inf),
    "eig": (lambda _: updates.hooi, lambda *_: -inf),
    "iterative": (partial(WarmStarted, side=0), gram_floor),
}
_BASES = {"polar": updates.polar, "qr": positive_qr}
_ORDERS = {"gauss-seidel": sweeps.gauss_seidel, "jacobi": sweeps.jacobi}
_RULES = {"kkt": stopping.on_kkt, "objective": stopping.on_objective}
_ON_FASTEST_BACKEND = partial(input_of, shortcut=True)


def hooi(solver: str = "auto", align: bool = False, **scheme: Any) -> Method:
    make, floor = choice(solver, "solver", _SOLVERS)
    update: Solver = (lambda rng: updates.greedy(make(rng))) if align else make
    return _method("HOOI", update, partial(_in_turn, floor), **scheme)


def asi(basis: str = "polar", **scheme: Any) -> Method:
    update = updates.asi(choice(basis, "basis", _BASES))
    schedule = partial(_in_turn, repeatable=scheme.get("accelerate") is None)
    return _method("ASI", lambda _: update, schedule, **scheme)


def _method(
    name: str,
    update: Solver,
    schedule: Callable[..., Schedule],
    order: str = "gauss-seidel",
    accelerate: str | None = None,
    stop: str = "kkt",
) -> Method:
    sweep, rule = choice(order, "order", _ORDERS), choice(stop, "stop", _RULES)
    method = Method(
        name, update, rule, schedule=schedule(across_sweeps=order != "jacobi"), sweep=sweep
    )
    if choice(accelerate, "accelerate", {None: False, "locg": True}):
        return replace(
            method, sweep=lambda rule: acceleration.Locg(sweep(rule)), widen=acceleration.widened
        )
    return method


def non_negative(sparsity: Sparsity) -> Method:
    method = Method(
        "non_negative_tucker",
        lambda _: updates.hooi,  # which its sweep does not ask
        stopping.when_progress_fades,
        intake=_ON_FASTEST_BACKEND,
        open=filled,
        at_rank=non_negative_starter,
        schedule=_in_turn(lambda *_: -inf),
        sweep=lambda _: Extrapolated(Hals(sparsity)),
        restarts=Restarts(ends.at_random, partial(ends.penalty, sparsity)),
        finish=ends.finished,
        model="non-negative",
    )
    filling = replace(
        method,
        sweep=lambda _: Hals(sparsity),  # filling in has a momentum of its own
        improve=_improve_non_negative,
        check=coverage.check_fit,
    )
    return replace(method, with_mask=filling)


def _improve_non_negative(search: Search) -> None:
    restarts.if_least_squares_fits_better(search, ends.interpolating)
    restarts.if_undetermined(search)


def _improve_masked(search: Search) -> None:
    restarts.if_least_squares_fits_better(search)
    restarts.if_undetermined(search)
    search.escape()


COMPLETING = Method(
    "complete",
    WarmStarted,
    stopping.when_settled,
    open=_filled_or_listed,
    improve=restarts.if_undetermined,
    restarts=Restarts(restarts.at_random, restarts.penalty),
    check=coverage.check_fit,
)
FILLING = replace(COMPLETING, name="tucker", within_bound=init.by_search, improve=_improve_masked)
DEFAULT = Method(
    "tucker",
    WarmStarted,
    stopping.when_little_is_left,
    intake=_ON_FASTEST_BACKEND,
    at_rank=partial(init.at_rank, automatic=two_level.at_ranks),
    within_bound=init.by_search,
    schedule=_fewest_passes,
    sweep=acceleration.Overrelaxed,
    improve=Search.escape,
    with_mask=FILLING,
)
BOUNDED = replace(DEFAULT, rule=partial(stopping.when_little_is_left, slack=BOUND_SLACK))
BATCHED = {
    "hooi": Method(
        "HOOI", lambda _: updates.hooi, stopping.when_error_settles, improve=Search.escape
    ),
    "asi": replace(asi(), rule=stopping.when_settled, improve=Search.escape),  # it gains less
}
