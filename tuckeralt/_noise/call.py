"""A request for `rank="auto"`, turned into one at the ranks that stand above the noise."""

from __future__ import annotations

from collections.abc import Callable
from math import ldexp
from typing import Any, TypeVar

import numpy as np

from .._base.linalg import epsilon
from .._base.log import logger
from .._base.warn import warn
from .._calls import checks
from .._calls.intake import Input
from .._calls.problem import Problem
from .._completion.intake import filled
from .._core.choice import HosvdPlan
from .._tensors.base import Tensor
from .causes import is_nearly_full, likely_cause
from .masked import signal_among
from .ranks import Signal, signal_in

Outcome = TypeVar("Outcome")


def checked_noise(noise: Any, rank: Any) -> float | None:
    if noise is not None and not checks.is_auto(rank):
        raise ValueError(
            'noise is the level that rank="auto" chooses the ranks by, so it needs that'
        )
    if getattr(noise, "ndim", None) == 0:  # such as a tensor's `std()`
        noise = noise.item()
    return None if noise is None else checks.real(noise, "noise")


def above_noise(
    solve: Callable[[Problem], Outcome], noise: float | None, problem: Problem
) -> Outcome:
    """`solve` for the same problem at those ranks. The ranks that it has do not count."""
    source, init = problem.source, problem.init
    if source.is_model:
        raise ValueError(
            'rank="auto" needs the noise that a model has lost. Give a rank, or an error.'
        )
    if source.is_sparse:
        raise ValueError(
            'rank="auto" needs noise in every entry, and a sparse tensor has none in its zeros. '
            "Give a rank, or an error."
        )
    if not isinstance(init, str):
        raise ValueError('rank="auto" chooses the ranks, so init cannot give factors')
    with source.backend.running():
        signal, tensor = _signal(problem, noise)
        is_suspect = (
            noise is None and not signal.is_absent and is_nearly_full(source.shape, signal.ranks)
        )
        cause = likely_cause(tensor) if is_suspect else None
        if init == "auto" and not source.is_masked:
            init = [*map(source.backend.to_numpy, signal.factors.values())]
    ranks, level = tuple(signal.ranks.values()), ldexp(signal.level, -int(tensor.exponent))
    logger.info("rank: %s components stand above noise of deviation %.3g", ranks, level)
    if signal.is_absent:
        warn(
            "no component stands above the noise: the tensor looks like pure noise, of deviation "
            f"{level:.3g}. The result has rank 1, and means nothing."
            if level
            else "the tensor is zero, so the result has rank 1"
        )
    elif cause:
        warn(
            f'rank="auto" keeps most components, at rank {ranks}. It looks for noise that is '
            "independent and of one level everywhere, and takes any other for signal. "
            f"{cause} Or give a rank or an error."
        )
    return solve(problem._replace(ranks=signal.ranks, init=init))


def _signal(problem: Problem, noise: float | None) -> tuple[Signal, Tensor]:
    """The signal, and the scaled tensor that it was found in."""
    source, modes = problem.source, list(problem.ranks)
    if source.is_masked:
        data, seen = filled(source)
        rng = checks.generator(problem.seed)
        return signal_among(
            data, seen, modes, stored_eps(source), rng, _scaled(noise, data.known)
        ), data.known
    tensor = problem.open(HosvdPlan(modes))
    return signal_in(tensor, modes, stored_eps(source), _scaled(noise, tensor)), tensor


def _scaled(noise: float | None, tensor: Tensor) -> float | None:
    tensor.energy()  # which settles its exponent
    return None if noise is None else ldexp(noise, int(tensor.exponent))


def stored_eps(source: Input) -> float:
    """Entries that were stored in a lower precision have its rounding, whatever the work's."""
    name = str(source.stored_as).removeprefix("torch.")
    if name == "bfloat16":
        return 2.0**-7
    stored = np.dtype(np.float16) if name == "float16" else source.given_dtype
    return epsilon(stored if stored.char in "efF" else source.dtype)
