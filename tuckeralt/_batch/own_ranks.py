"""Ranks for each item of a batch: within a bound on its error, or above its noise.

All items share the widths of some wide bases. The ranks are chosen on the small cores that those
bases leave. There an item's lower rank is a factor whose last columns are zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.cached import cached_property
from .._base.linalg import Factors, adjoint, epsilon, multiply
from .._base.models import padded as with_zeros
from .._base.tolerances import is_coarse
from .._bounded.rank_search import outside_leading_parts
from .._bounded.start import WIDE_SHARE
from .._core.loop import Fit
from .._core.spectrum import Spectrum
from .._core.workspace import storage
from .._noise.level import Unfolded, noise_level, worth_keeping
from .._noise.ranks import RESOLVED, rounding_levels
from .._tensors.matrices import unfolding
from . import padded
from .padded import Ranks, used
from .tensor import Batch

PART_ENTRIES = 2**21  # on the CPU: a part stays in cache, and is padded to its own widest item only
SPARE = 2  # columns of a wide basis beyond the highest rank in a part
FIRST_VECTORS = 24  # of a mode, which come with its eigenvalues. More take a second `eigh`
SWEEP_GAIN = 1.05  # by about this factor, at best, sweeps lower the squared error of an HOSVD
WORTH_SWEEPS = 0.15  # of the storage: what that gain must save, if the sweeps are to run
LEAST_SAVING = 0.02  # of the storage: a sweep that saves less is the last


class Found(NamedTuple):
    """The models of some items, each padded to the widest."""

    core: Array
    factors: Factors
    error: Any
    ranks: Ranks


def fit_in_parts(batch: Batch, fit_part: Callable[[Batch, Any], Found]) -> tuple[Fit, Ranks]:
    """`fit_part` gets some of the items, and their indices. The threads share the parts."""
    backend, count = batch.backend, batch.shape[0]
    parts = -(-batch.size // PART_ENTRIES) if backend.device == "cpu" else 1
    places = np.array_split(np.arange(count), min(parts, count))
    found = backend.map(
        lambda items: fit_part(batch.items(items) if parts > 1 else batch, items), places
    )
    ranks = {mode: np.concatenate([each.ranks[mode] for each in found]) for mode in found[0].ranks}
    cores, factors = [each.core for each in found], Factors()
    for mode, rank in ranks.items():
        width = int(rank.max())
        cores = [with_zeros(backend, x, mode, 0, width - x.shape[mode]) for x in cores]
        own = (each.factors[mode] for each in found)
        factors[mode] = backend.concatenate(
            [with_zeros(backend, f, 2, 0, width - f.shape[2]) for f in own], 0
        )
    error = np.concatenate([each.error for each in found])
    return Fit(
        batch, backend.concatenate(cores, 0), factors, np.ones(count, bool), error=error
    ), ranks


def within_bounds(batch: Batch, modes: Sequence[int], allowed: Any) -> Found:
    """For each item, a small model that drops at most its share `allowed` of the energy."""
    limit, core, bases = WIDE_SHARE / len(modes) * allowed * batch.energy(), batch, Factors()
    precise = not is_coarse(float(allowed.min()) / len(modes), batch.dtype)
    for mode in sorted(modes, key=lambda mode: -batch.shape[mode]):
        spectrum = _Spectrum(core, mode, precise)
        tails = np.cumsum(spectrum.squares[:, ::-1], -1)
        bases[mode] = spectrum.leading(int((tails > limit[:, None]).sum(-1).max()) + SPARE)
        core = Batch(batch.backend, core.times(adjoint(bases[mode]), mode).array())
    wide = _Wide(batch, {mode: bases[mode] for mode in modes}, core.array())
    if np.any(wide.outside > allowed):  # rounding has misled the spectra
        wide = _Wide(batch, {m: _identities(batch, batch.shape[m]) for m in modes}, batch.array())
    ranks, size = wide.smallest(allowed)
    # Where a bound cuts into noise, a slightly lower error saves much, and so do sweeps.
    is_sweeping = wide.smallest(SWEEP_GAIN * allowed)[1] < (1 - WORTH_SWEEPS) * size
    while is_sweeping:
        for mode in modes:
            wide.update(mode, ranks, precise)
        before, (ranks, size) = size, wide.smallest(allowed)
        is_sweeping = size < (1 - LEAST_SAVING) * before
    return wide.at(ranks)


def above_noise(batch: Batch, modes: Sequence[int], eps: float, noise: Any) -> Found:
    """The steps of `_noise.ranks.signal_in`. `noise` has each item's deviation, or is None."""
    floor, zero = (share * batch.energy() ** 0.5 for share in rounding_levels(eps))
    axes = modes if noise is not None else range(1, len(batch.shape))
    spectra = {mode: _Spectrum(batch, mode, precise=None) for mode in axes}
    values = {mode: np.sqrt(each.squares) for mode, each in spectra.items()}
    level = _levels(batch, values, zero) if noise is None else noise
    ranks = {}
    for mode in modes:
        above = Unfolded(values[mode], *spectra[mode].shape).above(level)
        ranks[mode] = np.maximum(1, np.minimum(above, (values[mode] > floor[:, None]).sum(-1)))
    bases = {mode: spectra[mode].leading(int(ranks[mode].max()) + SPARE) for mode in modes}
    core = multiply(batch.backend, batch.array(), {mode: adjoint(U) for mode, U in bases.items()})
    wide = _Wide(batch, bases, core)
    precise = bool(np.any(level**2 < RESOLVED * epsilon(batch.dtype) * batch.energy()))
    for mode in sorted(modes, key=lambda mode: -ranks[mode].mean() / batch.shape[mode]):
        kept = wide.update(mode, ranks, precise) ** 0.5
        columns = prod(ranks.get(m, n) for m, n in enumerate(batch.shape) if m not in (0, mode))
        threshold = np.maximum(level * worth_keeping(batch.shape[mode], columns), floor)
        ranks[mode] = np.maximum(1, (kept > threshold[:, None]).sum(-1))
    for mode in modes:
        wide.update(mode, ranks, precise)
    return wide.at(ranks)


def _levels(batch: Batch, values: dict[int, Any], zero: Any) -> Any:
    """Each item's noise. Slices of zeros hold none, so items are grouped by their other slices."""
    sizes = np.tile(batch.shape, (batch.shape[0], 1))
    resolved = {mode: each * (each > zero[:, None]) for mode, each in values.items()}
    is_exact = np.all([each[:, -1] == 0 for each in resolved.values()], 0)
    if any(np.any(each[:, -1] == 0) for each in resolved.values()):
        for mode in values:
            sizes[:, mode] = np.maximum(1, np.count_nonzero(batch.slice_energies(mode), 1))
    levels, (shapes, groups) = np.zeros(len(sizes)), np.unique(sizes, axis=0, return_inverse=True)
    for group, shape in enumerate(shapes.tolist()):
        items = groups.ravel() == group
        sides = {mode: (shape[mode], prod(shape[1:]) // shape[mode]) for mode in values}
        unfolded = [Unfolded(resolved[m][items, : min(sides[m])], *sides[m]) for m in values]
        level = noise_level(unfolded) + np.zeros(items.sum())
        # An exact model with a random core looks like noise, apart from its zeros.
        levels[items] = np.where(
            is_exact[items] & (sum(u.above(level) for u in unfolded) == 0), 0, level
        )
    return levels


class _Spectrum:
    """The squared singular values of each item's unfolding, and vectors as they are needed."""

    def __init__(self, batch: Batch, mode: int, precise: bool | None) -> None:
        """If `precise` is None, it is for the items whose small values a Gram matrix has lost."""
        self._matrix = matrix = unfolding(batch, mode)
        self.shape = matrix.shape
        self._precise: Any = bool(precise)
        self._known = Spectrum.of(matrix, self._precise, FIRST_VECTORS)
        self.squares = squares = self._known.on_host()
        least = np.minimum(squares[:, squares.shape[1] * 3 // 4], RESOLVED * squares[:, -1])
        is_lost = least < RESOLVED * epsilon(batch.dtype) * squares[:, 0]
        if precise is None and is_lost.any():
            self._precise = True if batch.dtype.char in "fF" else is_lost
            self._known = Spectrum.of(matrix, self._precise, FIRST_VECTORS)
            self.squares = self._known.on_host()

    def leading(self, count: int) -> Array:
        count = min(count, *self.shape)
        known = (
            self._known
            if count <= FIRST_VECTORS
            else Spectrum.of(self._matrix, self._precise, count)
        )
        return known.leading(count)


class _Wide:
    """The items in wide bases, whose columns are rotated so that the leading ones fit best."""

    def __init__(self, batch: Batch, bases: Factors, core: Array) -> None:
        self._batch, self._bases, self._core = batch, bases, core
        self._rotations = {m: _identities(batch, basis.shape[-1]) for m, basis in bases.items()}
        self.outside = np.maximum(batch.squared_error(core, bases), 0)
        """The share of each item's energy that the bases miss."""

    def update(self, mode: int, ranks: Ranks, precise: bool) -> Any:
        """HOOI's update of one mode, with the others at their ranks. Returns C's squared values."""
        backend, width = self._batch.backend, self._core.shape[mode]
        others = {m: rank for m, rank in ranks.items() if m != mode}
        C = unfolding(Batch(backend, self._leading_part(others)), mode)
        spectrum = Spectrum.of(C, precise)
        rotation = spectrum.leading(width, _identities(self._batch, width))
        self._core = backend.mode_product(self._core, adjoint(rotation), mode)
        self._rotations[mode] = backend.matmul(self._rotations[mode], rotation)
        vars(self).pop("_errors", None)
        return spectrum.on_host()

    def smallest(self, allowed: Any) -> tuple[Ranks, int]:
        """Each item's ranks of least storage within its bound, and the storage of all items."""
        modes, errors = sorted(self._bases), self._errors
        options = np.ix_(*(np.arange(1, size + 1) for size in errors.shape[1:]))
        sizes = storage(
            self._batch.item_shape, {m - 1: k for m, k in zip(modes, options, strict=True)}
        )
        # An error is below 1, and so only decides between equal sizes.
        costs = np.where(errors <= _spread(allowed, errors), sizes + errors, np.inf).copy("C")
        costs.reshape(len(costs), -1)[:, -1] = sizes.max() + 0.5  # the wide bases always serve
        choice = np.unravel_index(costs.reshape(len(costs), -1).argmin(-1), errors.shape[1:])
        ranks = {mode: choice[modes.index(mode)] + 1 for mode in self._bases}
        return ranks, int(sizes[choice].sum())

    def at(self, ranks: Ranks) -> Found:
        backend, dtype, factors = self._batch.backend, self._batch.dtype, Factors()
        for mode, basis in self._bases.items():
            width = int(ranks[mode].max())
            rotation = self._rotations[mode][..., :width] * used(backend, ranks[mode], width, dtype)
            factors[mode] = backend.matmul(basis, rotation)
        index = np.arange(len(self.outside)), *(ranks[mode] - 1 for mode in sorted(ranks))
        core, factors = padded.canonical(backend, self._leading_part(ranks), factors, ranks)
        return Found(core, factors, self._errors[index], ranks)

    def _leading_part(self, ranks: Ranks) -> Array:
        """The core, cut at the highest of these ranks, and zero beyond each item's own."""
        backend, core = self._batch.backend, self._core
        kept = [slice(int(ranks[m].max()) if m in ranks else None) for m in range(core.ndim)]
        part = core[tuple(kept)]
        inside: Any = np.ones((1,) * core.ndim, bool)
        for mode, rank in ranks.items():
            places = np.arange(part.shape[mode]).reshape(-1, *[1] * (core.ndim - 1 - mode))
            inside = inside & (places < _spread(rank, part))
        return backend.contiguous(part * backend.asarray(inside, np.bool_))

    @cached_property
    def _errors(self) -> Any:
        """For each item and each choice of ranks from 1, the share of its energy that is lost."""
        squares = abs(self._batch.backend.to_numpy(self._core)).astype(np.float64) ** 2
        whole = tuple(axis for axis in range(1, squares.ndim) if axis not in self._bases)
        squares = squares.sum(whole) if whole else squares
        dropped = outside_leading_parts(np.pad(squares, [(0, 0), *[(0, 1)] * len(self._bases)]), 1)
        energy = self._batch.energy()
        return _spread(self.outside, dropped) + dropped / _spread(energy + (energy == 0), dropped)


def _identities(batch: Batch, size: int) -> Array:
    zeros = batch.backend.zeros((batch.shape[0], 1, 1), batch.dtype)
    return zeros + batch.backend.asarray(np.eye(size), batch.dtype)


def _spread(values: Any, like: Any) -> Any:
    """One value for each item, in a shape that broadcasts against their arrays."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
