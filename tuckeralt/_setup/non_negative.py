"""The arguments that only a non-negative decomposition has: its penalties, and its start."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.arrays import moved, to_host
from .._base.linalg import times_power_of_two
from .._engine.data import Data
from .._engine.incomplete.missing import Observed
from .._engine.non_negative import ends, largest_entries
from .._engine.non_negative.hals import Sparsity
from .._engine.products import Products
from .._engine.run_state import Start
from .._engine.starting import two_level
from .._engine.workspace import Route
from . import checks
from .given import checked_factors, is_result
from .init import Ranks, Starter, at_rank
from .intake import Input


def checked_sparsity(value: Any, modes: Collection[int], order: int) -> Sparsity:
    if not isinstance(value, Mapping):
        if value is not None and not checks.is_scalar(value):
            raise TypeError(
                f"sparsity is a number or a dict such as {{'core': 1, 0: 2}}; got {value!r}"
            )
        value = {} if value is None else {"core": value}
    factors = {}
    for key, weight in value.items():
        if key != "core":
            (mode,) = checks.modes([key], order, "sparsity's keys other than 'core'")
            if mode not in modes:
                raise ValueError(f"sparsity names mode {mode}, which is not compressed")
            factors[mode] = checks.real(weight, f"the sparsity of mode {mode}")
    return Sparsity(checks.real(value.get("core", 0), "sparsity"), factors)


def starter(init: Any, source: Input, ranks: Ranks, fixed: Collection[int]) -> Starter:
    if source.dtype.kind == "c":
        raise TypeError("the tensor is complex, and a non-negative model is real: pass abs(tensor)")
    if isinstance(init, str):
        named = at_rank(init, source, ranks, fixed, two_level.at_ranks)

        def from_name(data: Data, rng: np.random.Generator) -> Start:
            start = named.make(data, rng)
            start = ends.absolute(start) if init == "random" else ends.interpolating(start)
            return largest_entries.unless_worse(data, start)

        return replace(named, make=from_name)
    factors = checked_factors(init, source.shape, source.dtype, ranks)
    if negative := [mode for mode, factor in factors.items() if factor.min() < 0]:
        if is_result(init) and not fixed:
            signed = at_rank(init, source, ranks, fixed, two_level.at_ranks)
            return replace(signed, make=lambda *given: ends.interpolating(signed.make(*given)))
        raise ValueError(f"the factor for mode {negative[0]} has negative entries")
    core = getattr(init, "core", None)
    fitting = [ranks.get(mode, size) for mode, size in enumerate(source.shape)]

    def from_factors(data: Data, _: np.random.Generator) -> Start:
        tensor, own = data.tensor, None
        backend, dtype = tensor.backend, tensor.dtype
        data.energy()  # which checks the input, and so sets its exponent
        if core is not None and list(core.shape) == fitting and to_host(core).min() >= 0:
            own = times_power_of_two(backend, moved(core, backend, dtype), tensor.exponent)
        given = {
            mode: backend.asarray(factor.astype(dtype), dtype) for mode, factor in factors.items()
        }
        if own is not None and isinstance(data, Observed):
            data.fill(own, given)
        return ends.with_core(Start(Products(data.tensor), given, core=own), fixed)

    return Starter(from_factors, Route())
