"""Locally optimal conjugate gradient (LOCG) acceleration of any sweep."""

from __future__ import annotations

from dataclasses import replace

from .._base.linalg import Factors, adjoint, aligned
from .._tensors.memory import InMemory
from .products import Products
from .state import Report, Start, State, Sweep
from .sweeps import gauss_seidel
from .updates import hooi

INNER_SWEEPS = 2


class Locg:
    """After a sweep, maximise f with each factor held to the span of its last three iterates.

    That is a Tucker problem on a tensor of side 3k, which HOOI solves from the better of the
    last two iterates. So the objective never falls, even in the Jacobi order.
    """

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._older: list[Factors] = []

    def __call__(self, state: State) -> Report:
        backend, old = state.tensor.backend, dict(state.factors)
        if old and not self._older:  # twice the ranks make room for the tensor of side 3k
            shape = state.tensor.shape
            state.tensor.reserve({m: min(shape[m], 2 * f.shape[-1]) for m, f in old.items()})
        report = self._sweep(state)
        iterates, self._older = [state.factors, old, *self._older], [old]
        spans = {
            mode: backend.qr(backend.concatenate([factors[mode] for factors in iterates], -1))[0]
            for mode in state.free
        }
        rose = report.objective >= report.previous
        better = {mode: backend.where(rose, state.factors[mode], old[mode]) for mode in spans}

        small = InMemory(backend, state.products.core(state.factors | spans))
        state.products.count()
        start = Start(Products(small), {m: adjoint(spans[m]) @ better[m] for m in spans})
        inner = state.restarted(start)
        reports = [gauss_seidel(hooi)(inner) for _ in range(INNER_SWEEPS)]

        for mode, span in spans.items():
            state.factors[mode] = aligned(backend, span @ inner.factors[mode], state.factors[mode])
        return replace(
            reports[-1],
            previous=report.previous,
            gain=report.gain + sum(each.gain for each in reports),
            kkt=report.kkt,
        )
