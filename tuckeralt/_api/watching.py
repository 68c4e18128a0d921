"""Showing a run to the user: the progress bar and the callback."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tuckeralt_backends import Array

from .._engine.loop import HistoryEntry, Run
from .._engine.measures import SweepReport
from .._engine.run_state import State
from .._engine.subproblem import Subproblem
from .._engine.updates import Update
from .._setup.problem import Problem
from .solution import Solution


class Watcher:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._callback = problem, problem.options.callback
        self._updates: dict[int, tuple[Subproblem, Array]] = {}
        self._bar: Any = None

    def __enter__(self) -> Self:
        options = self._problem.options
        if options.progress:
            from tqdm.auto import tqdm

            total = options.max_sweeps if options.tol == 0 else None
            self._bar = tqdm(desc=self._problem.method.name, unit=" sweeps", total=total)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def noting(self, update: Update) -> Update:
        """`update`, with its steps kept for a callback such as `diagnostics.Recorder`."""

        def noted(problem: Subproblem) -> Array:
            self._updates[problem.mode] = problem, (factor := update(problem))
            return factor

        return noted if self._callback else update

    def __call__(
        self, state: State, history: Sequence[HistoryEntry], last: SweepReport, met: Any
    ) -> bool:
        """Call back with the factors as the method has them, under the user's own settings."""
        if self._bar is not None:
            self._bar.set_postfix(
                error=f"{last.error**0.5:.6g}", kkt=f"{last.kkt:.1e}", refresh=False
            )
            self._bar.update()
        if not self._callback:
            return False
        tensor, modes = state.tensor, self._problem.ranks
        with state.backend.running():
            full = [mode for mode in modes if mode not in state.factors]
            factors = {
                m: state.backend.asarray(np.eye(tensor.shape[m]), tensor.dtype) for m in full
            }
            run = Run(state.core(), state.factors | factors, met, history, last)
            iterate = Solution.of(run, last.error, tensor, self._problem).result()
        iterate._updates.extend(
            (*update, -2 * tensor.exponent) for update in self._updates.values()
        )
        self._updates.clear()
        try:
            return bool(self._callback(iterate))
        finally:
            iterate._updates.clear()
