"""The entry point for many tensors at once, and its result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend, owner

from .._base.linalg import epsilon
from .._engine import batch, finish
from .._engine.products import Products
from .._engine.state import State
from .._setup import checks, methods
from .._setup.checks import Integers, Rank, Seed
from .._setup.init import NAMED
from .._setup.intake import Input
from .._tensors.base import in_safe_range, normalising_exponent
from .._tensors.memory import InMemory
from .driver import warn_unconverged
from .options import Options
from .result import History, TuckerResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchResult:
    """The decompositions of a batch, stacked along axis 0. `result[i]` is a `TuckerResult`."""

    core: Array
    factors: list[Array]
    """For each of `modes`, an array of shape (items, n, k)."""
    modes: tuple[int, ...]
    """The compressed modes of an item."""
    relative_error: NDArray[np.float64]
    converged: NDArray[np.bool_]
    sweeps: NDArray[np.intp]
    _rounds: list[batch.Round]
    _energy: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.converged)

    def __iter__(self) -> Iterator[TuckerResult]:
        return (self[item] for item in range(len(self)))

    def __getitem__(self, index: int) -> TuckerResult:
        item = range(len(self))[checks.integer(index, "the index of an item")]
        rounds = self._rounds[: self.sweeps[item]]
        reports = [(each.report, np.searchsorted(each.items, item)) for each in rounds]
        return TuckerResult(
            core=self.core[item],
            factors=[factor[item] for factor in self.factors],
            modes=self.modes,
            relative_error=float(self.relative_error[item]),
            converged=bool(self.converged[item]),
            passes=sum(each.passes for each in rounds),
            history=History(
                [float(report.objective[at]) * float(self._energy[item]) for report, at in reports],
                [float(report.kkt[at]) for report, at in reports],
                [each.seconds for each in rounds],
            ),
        )

    def __repr__(self) -> str:
        return (
            f"BatchResult({len(self)} items of shape {self[0].shape}, rank={self[0].rank}, "
            f"{self.converged.sum()} converged, largest error {self.relative_error.max():.6g})"
        )


def tucker_batch(
    tensors: Array,
    rank: Rank,
    *,
    method: Literal["hooi", "asi"] = "hooi",
    modes: Integers | None = None,
    init: Literal["hosvd", "st-hosvd", "random"] = "hosvd",
    tol: float | None = None,
    max_sweeps: int = Options.max_sweeps,
    seed: Seed = 0,
    backend: str | Backend | None = None,
    device: Any = None,
) -> BatchResult:
    """Decompose each tensor along axis 0, all at once, with batched linear algebra.

    `rank` and `modes` speak of one item. Each item stops on its own: by default once its error
    has settled, and with `tol` on the KKT residual.

    >>> import numpy as np
    >>> result = tucker_batch(np.random.default_rng(0).standard_normal((100, 8, 9, 10)), 3)
    >>> result.core.shape, result.factors[1].shape, result[7].shape
    ((100, 3, 3, 3), (100, 9, 3), (8, 9, 10))
    """
    options = Options(tol=tol, max_sweeps=max_sweeps, seed=seed)
    chosen = checks.choice(method, "method", methods.BATCHED)
    starter = checks.choice(init, "init", NAMED)
    source = Input(_stacked(tensors), backend, device)
    if len(source.shape) < 3 or source.is_masked:
        raise ValueError(
            "tensors must be a batch of unmasked tensors of order 2 or more; "
            f"its shape is {source.shape}"
        )
    compressed = checks.modes(modes, len(source.shape) - 1)
    ranks = {m + 1: k for m, k in checks.ranks(rank, source.shape[1:], compressed).items()}
    rule, rng = chosen.rule(tol, epsilon(source.dtype)), checks.generator(options.seed)

    with source.backend.running():
        tensor, exponents = _normalised(source.backend, source.whole("a batch"))
        start = starter.make(tensor, {m: k for m, k in ranks.items() if k < tensor.shape[m]}, rng)
        state = State(
            start,
            [m for m in ranks if m in start.factors],
            chosen.floor(source.dtype, max(ranks.values())),
        )
        factors, converged, rounds = batch.run(state, chosen.sweep(rng), rule, max_sweeps)
        core, factors = finish.canonical(
            tensor.backend, Products(tensor).core(factors), factors, ranks, 1
        )
        finish.check_orthonormal(tensor.backend, factors, ranks)
        errors = finish.squared_error(tensor, core, factors)
        if exponents.any():
            finish.check_fits(tensor.backend, core, -exponents, 1)
            core = _scaled(tensor.backend, core, -exponents)

    if rule.tol > 0 and not converged.all():
        who = f"{chosen.name}, on {(~converged).sum()} of {len(converged)} items,"
        warn_unconverged(who, rule, max_sweeps, rounds[-1].report if rounds else None)
    with np.errstate(over="ignore", under="ignore"):
        energy = np.ldexp(tensor.energy(), -2 * exponents)
    return BatchResult(
        core=core,
        factors=[factors[mode] for mode in ranks],
        modes=tuple(compressed),
        relative_error=np.sqrt(errors),
        converged=converged,
        sweeps=np.bincount(
            np.concatenate([[], *(r.items for r in rounds)]).astype(np.intp), minlength=len(errors)
        ),
        _rounds=rounds,
        _energy=energy,
    )


def _stacked(tensors: Any) -> Any:
    """A list of arrays is stacked in their own library."""
    if isinstance(tensors, list | tuple) and tensors and (backend := owner(tensors[0])):
        if len({tuple(np.shape(tensor)) for tensor in tensors}) > 1:
            raise ValueError("the tensors of a batch must all have the same shape")
        if any(map(np.ma.is_masked, tensors)):
            raise ValueError("a batch cannot have masked entries; use tucker() on each tensor")
        return backend.concatenate([tensor[None] for tensor in tensors], 0)
    return tensors


def _normalised(backend: Backend, array: Array) -> tuple[InMemory, NDArray[np.int64]]:
    """The batch, with each item whose squares would overflow or vanish scaled by its own 2^e."""
    with np.errstate(all="ignore"):
        energy = backend.to_numpy(backend.squared_norm(array, 1))
    exponents = np.zeros(len(energy), np.int64)
    if len(odd := np.flatnonzero(~in_safe_range(energy, backend.dtype(array)))):
        peaks = backend.to_numpy(backend.peak(array[backend.asarray(odd, np.int64)], 1))
        exponents[odd] = [
            normalising_exponent(float(p), f"item {i}") for i, p in zip(odd, peaks, strict=True)
        ]
    if exponents.any():
        array = _scaled(backend, array, exponents)
        energy = backend.to_numpy(backend.squared_norm(array, 1))
    return InMemory.of_batch(backend, array, energy), exponents


def _scaled(backend: Backend, array: Array, exponents: NDArray[np.int64]) -> Array:
    for half in exponents // 2, exponents - exponents // 2:
        factor = np.ldexp(1.0, half).reshape(-1, *[1] * (array.ndim - 1))
        array = array * backend.asarray(factor, np.finfo(backend.dtype(array)).dtype)
    return array
