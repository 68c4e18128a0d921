"""Showing a run to the user: the progress bar and the callback."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from tuckeralt_backends import Array

from .._core.loop import Fit
from .._core.state import State
from .._core.subproblem import Subproblem
from .._core.updates import Update
from .problem import Problem


class Watcher:
    """A block like `Backend.running`, which gives the user's settings back during a callback."""

    def __init__(self, problem: Problem, name: str, result: Callable[[Fit], Any]) -> None:
        self._problem, self._name, self._result = problem, name, result
        self._updates: dict[int, tuple[Subproblem, Array]] = {}
        self._settings = ExitStack()
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._settings.enter_context(self._problem.source.backend.running())
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._settings.__exit__(*error)

    def noting(self, update: Update) -> Update:
        """`update`, with its steps kept for a callback such as `diagnostics.Recorder`."""

        def noted(problem: Subproblem) -> Array:
            self._updates[problem.mode] = problem, (factor := update(problem))
            return factor

        return noted if self._problem.callback else update

    def __call__(self, state: State, fit: Fit) -> bool:
        """Call back with the factors as the method has them. True stops the run."""
        problem, tensor, last = self._problem, state.tensor, fit.last
        assert last
        if problem.progress:
            self._advance_bar(error=f"{last.error**0.5:.6g}", kkt=f"{last.kkt:.1e}")
        if not problem.callback:
            return False
        full = [mode for mode in problem.ranks if mode not in state.factors]
        eyes = {m: state.backend.asarray(np.eye(tensor.shape[m]), tensor.dtype) for m in full}
        fit = fit._replace(core=state.core(), factors=state.factors | eyes, error=last.error)
        iterate = self._result(fit)
        iterate._updates.extend(
            (*update, -2 * tensor.exponent) for update in self._updates.values()
        )
        self._updates.clear()
        self._settings.close()
        try:
            stop = bool(problem.callback(iterate))
        finally:
            iterate._updates.clear()
        self.__enter__()
        return stop

    def _advance_bar(self, **figures: str) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            total = self._problem.max_sweeps if self._problem.tol == 0 else None
            self._bar = tqdm(desc=self._name, unit=" sweeps", total=total)
        self._bar.set_postfix(figures, refresh=False)
        self._bar.update()
