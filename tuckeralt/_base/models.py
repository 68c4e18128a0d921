"""Exact arithmetic on a core and its factors. Nothing of the tensor's size is formed."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from .arrays import moved
from .linalg import Factors, adjoint, dot, multiply, times_power_of_two, unfold


class Model(NamedTuple):
    """The core times each factor along its mode. The factors need not be orthonormal."""

    backend: Backend
    core: Array
    factors: Factors

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.backend.dtype(self.core)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = enumerate(self.core.shape)
        return tuple(self.factors[m].shape[0] if m in self.factors else n for m, n in sizes)

    def on(self, backend: Backend, dtype: np.dtype[Any]) -> Model:
        factors = {mode: moved(factor, backend, dtype) for mode, factor in self.factors.items()}
        return Model(backend, moved(self.core, backend, dtype), factors)

    def orthonormal(self) -> Model:
        """The same tensor. No rank is then above its mode's size."""
        parts = {mode: self.backend.qr(factor) for mode, factor in self.factors.items()}
        core = multiply(self.backend, self.core, {mode: R for mode, (_, R) in parts.items()})
        return Model(self.backend, core, {mode: Q for mode, (Q, _) in parts.items()})

    def with_factors(self, modes: Collection[int]) -> Model:
        """The same tensor, with a factor for each of these modes that has none."""
        backend, core, factors = self.backend, self.core, dict(self.factors)
        for mode in (mode for mode in modes if mode not in self.factors):
            if (size := core.shape[mode]) ** 2 <= prod(core.shape):
                factors[mode] = backend.asarray(np.eye(size), self.dtype)
            else:
                factors[mode] = backend.qr(unfold(backend, core, [mode]))[0]
                core = backend.mode_product(core, adjoint(factors[mode]), mode)
        return Model(backend, core, factors)

    def without_factors(self, modes: Collection[int]) -> Model:
        """The same tensor, with the factors of these modes multiplied into the core."""
        gone = {mode: factor for mode, factor in self.factors.items() if mode in modes}
        kept = {mode: factor for mode, factor in self.factors.items() if mode not in modes}
        return Model(self.backend, multiply(self.backend, self.core, gone), kept)

    def along(self, mode: int, change: Any) -> Model:
        """With `change(array, axis)` applied to the factor's rows, or else to the core's slices."""
        if mode in self.factors:
            return self._replace(factors=self.factors | {mode: change(self.factors[mode], 0)})
        return self._replace(core=change(self.core, mode))

    def squeezed(self, modes: Collection[int]) -> Model:
        """Without these modes, each of which has size 1."""
        backend, core, factors = self.without_factors(modes)
        left = [mode for mode in range(core.ndim) if mode not in modes]
        core = backend.contiguous(core).reshape(tuple(core.shape[mode] for mode in left))
        return Model(backend, core, {left.index(mode): f for mode, f in factors.items()})

    def balanced(self) -> tuple[Model, int]:
        """Itself times 2^−exponent, so that no square of its core leaves the range; and that."""
        peak = self.backend.to_numpy(self.backend.peak(self.core))
        exponent = int(np.frexp(peak)[1])
        return self._replace(core=times_power_of_two(self.backend, self.core, -exponent)), exponent


def total(first: Model, second: Model) -> Model:
    """The sum, with orthonormal factors.

    The cores are added entry by entry in bases that hold the factors of both. A difference of
    close models is then accurate to ε of their norm, and not only to √ε.
    """
    modes = {**first.factors, **second.factors}
    factors, (left, right) = _in_common_bases([first, second], modes)
    return Model(first.backend, left + right, factors)


def joined(models: Sequence[Model], mode: int) -> Model:
    """The models, one after the other along a mode, with orthonormal factors."""
    backend, modes = models[0].backend, {m: None for model in models for m in model.factors}
    own = [model.with_factors(modes.keys() & {mode}).orthonormal() for model in models]
    rest = [
        model._replace(factors={m: f for m, f in model.factors.items() if m != mode})
        for model in own
    ]
    factors, cores = _in_common_bases(rest, modes.keys() - {mode})
    if mode in modes:
        blocks = [model.factors[mode] for model in own]
        width, starts = sum(b.shape[1] for b in blocks), accumulate(b.shape[1] for b in blocks)
        factors[mode] = backend.concatenate(
            [
                padded(backend, block, 1, end - block.shape[1], width - end)
                for block, end in zip(blocks, starts, strict=True)
            ],
            0,
        )
    return Model(backend, backend.concatenate(cores, mode), {m: factors[m] for m in modes})


def inner(first: Model, second: Model) -> complex:
    """⟨first, second⟩, with the first conjugated."""
    (first, up), (second, down) = first.orthonormal().balanced(), second.orthonormal().balanced()
    backend, ours, theirs = first.backend, first.factors, second.factors
    shared = {m: adjoint(ours[m]) @ theirs[m] if m in theirs else adjoint(ours[m]) for m in ours}
    others = {mode: adjoint(factor) for mode, factor in theirs.items() if mode not in ours}
    left = multiply(backend, first.core, others)
    value = entrywise_inner(backend, left, multiply(backend, second.core, shared))
    with np.errstate(over="ignore"):
        return complex(*np.ldexp([value.real, value.imag], up + down))


def entrywise_inner(backend: Backend, left: Array, right: Array) -> complex:
    """The same for two arrays, in double precision."""
    left, right = backend.contiguous(left), backend.contiguous(right)
    if backend.dtype(left).kind != "c":
        return float(backend.to_numpy(dot(backend, left, right)))
    return complex(*backend.read_scalars([dot(backend, x, right) for x in (left, 1j * left)]))


def padded(backend: Backend, array: Array, axis: int, before: int, after: int) -> Array:
    """With so many slices of zeros before and after its own along an axis."""

    def zeros(count: int) -> list[Array]:
        shape = (*array.shape[:axis], count, *array.shape[axis + 1 :])
        return [backend.zeros(shape, backend.dtype(array))] if count else []

    parts = [*zeros(before), array, *zeros(after)]
    return backend.concatenate(parts, axis) if before or after else array


def _in_common_bases(
    models: Sequence[Model], modes: Collection[int]
) -> tuple[Factors, list[Array]]:
    """For these modes, orthonormal bases that hold the factors of all models; and their cores."""
    backend, bases = models[0].backend, Factors()
    models = [model.with_factors(modes) for model in models]
    blocks = [Factors() for _ in models]
    for mode in modes:
        bases[mode], R = backend.qr(backend.concatenate([m.factors[mode] for m in models], 1))
        ends = pairwise(accumulate((m.factors[mode].shape[1] for m in models), initial=0))
        for own, (start, stop) in zip(blocks, ends, strict=True):
            own[mode] = R[:, start:stop]
    return bases, [multiply(backend, m.core, R) for m, R in zip(models, blocks, strict=True)]
