"""A model in integers: choosing its ranks and its steps together, within a bound on the error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from math import log, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Backend

from .._base.linalg import Factors, positive_qr
from .._base.tolerances import is_coarse
from .._bounded.tails import leading_until
from .._core import starts
from .._core.choice import HosvdPlan
from .._core.products import Products
from .._tensors.base import Tensor

FIRST_TRUNCATION = 0.02  # of the squared bound: what is dropped before anything is weighed
MOST_TRUNCATED = 0.9  # of the squared bound: the same, where it is noise
ROUNDING_OFFSET = 0.34  # below a half, which gives a dead zone: small integers cost fewer bits
BIT_COST = 0.14  # the Lagrange multiplier: the squared error, in squared steps, that a bit is worth
FACTOR_STEP = 2.0  # a column's step, in the core's over the norm of its slice
MOST_PRUNED = 0.8  # of the squared error that is left: the rest is kept for rounding
FACTOR_SHARE = 0.5, 0.85  # of the rounding error: the factors get their share of entries, in here
REFINEMENT = 1.1  # factors that lose too much are refined by this much more than predicted
MOST_REFINEMENT = 1000  # if factors this much finer still lose too much, rounding is not the cause
SAMPLE = 2**17  # entries, from which a step is first estimated
SAMPLED_ATTEMPTS = 8  # if so many miss, the sample lacks the entries that matter, so all are used
SMALL_SAMPLE = 2**14  # entries, from which the error is estimated to a few percent
STEP_RATIO = 1.15  # between the steps at which it is estimated


class Quantised(NamedTuple):
    """Integers with a last axis for their real and imaginary parts."""

    core: Any
    factors: Factors
    """k × n, for the modes that have one. Only the spans of the leading rows count."""
    step: float
    shifts: Sequence[float]
    """What is added to a magnitude of 1, and to larger ones."""
    exponent: int
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        sizes = {mode: rows.shape[1] for mode, rows in self.factors.items()}
        return tuple(sizes.get(mode, rank) for mode, rank in enumerate(self.core.shape[:-1]))

    def parts(self, backend: Backend) -> tuple[Any, Factors]:
        """The core and the orthonormal factors, in double precision."""
        core = _restored(self.core, self.shifts)
        core *= self.step
        factors = {mode: _basis(backend, rows) for mode, rows in self.factors.items()}
        return joined(np.ldexp(core, self.exponent) if self.exponent else core), factors


class Hosvd(NamedTuple):
    """A truncated HOSVD, with a bound on the squared relative error of its truncation."""

    core: Any
    factors: Factors
    dropped: float


class Quantiser:
    """The ranks and the rounded factors for a tensor in double precision, on the host.

    `allowed` is the squared relative error to aim at. `hosvd` is the tensor's `nearly_full_hosvd`,
    if one is already known that drops well under that.
    """

    def __init__(
        self,
        tensor: Tensor,
        allowed: float,
        dtype: np.dtype[Any],
        hosvd: Hosvd | None = None,
    ) -> None:
        backend, modes = tensor.backend, range(len(tensor.shape))
        self._tensor, self._dtype, self._energy = tensor, dtype, float(tensor.energy())
        core, factors, truncated = hosvd or nearly_full_hosvd(tensor, allowed)
        budget = (allowed - truncated) * self._energy
        step = _step_for(split(core), budget, from_sample=True)
        for _ in range(2):
            size = core.size
            core, factors, dropped = _pruned(backend, core, factors, step, MOST_PRUNED * budget)
            if core.size == size:
                break
            step = _step_for(split(core), budget := budget - dropped, from_sample=True)
        # A factor about as large as the tensor would be better spent as the core itself.
        longest = max(modes, key=lambda mode: (core.shape[mode], tensor.shape[mode]))
        if 2 * core.shape[longest] ** 2 > core.size:
            del factors[longest]
        self._round_factors(core, factors, step, budget, allowed)

    def _round_factors(
        self, core: Any, factors: Factors, step: float, budget: float, allowed: float
    ) -> None:
        """Round them as coarsely as their share of the `budget` for rounding allows."""
        tensor, norms = self._tensor, {mode: _slice_norms(core, mode) for mode in factors}
        entries = sum(factor.size for factor in factors.values())
        share = budget * float(np.clip(entries / (entries + core.size), *FACTOR_SHARE))
        finer = 1.0
        while finer <= MOST_REFINEMENT:
            self._rows = {
                m: _quantised_factor(f, norms[m], step, finer) for m, f in factors.items()
            }
            # The core is taken anew, so it makes up for the factors' rounding within their spans.
            bases = {mode: _basis(tensor.backend, rows) for mode, rows in self._rows.items()}
            self._core = Products(tensor).core(bases)
            self._lost = float(tensor.squared_error(self._core, bases))
            if (spent := budget - (allowed - self._lost) * self._energy) <= share or not share:
                break
            finer *= REFINEMENT * sqrt(spent / share)

    def within(self, allowed: float) -> Quantised | None:
        """The model at this squared relative error, or None if the factors alone lose more."""
        if self._energy and allowed <= self._lost:
            return None
        values = split(self._core)
        step = _step_for(values, (allowed - self._lost) * self._energy)
        sizes, shifts, _ = _rounded(abs(values).ravel(), step)
        core = np.copysign(sizes.reshape(values.shape), values).astype(np.int64)
        return Quantised(core, self._rows, step, shifts, -int(self._tensor.exponent), self._dtype)


def nearly_full_hosvd(tensor: Tensor, allowed: float) -> Hosvd:
    """The HOSVD from which a model of this squared relative error is chosen."""
    share = FIRST_TRUNCATION * allowed / len(tensor.shape)
    core, factors = truncated_hosvd(tensor, share, MOST_TRUNCATED * allowed)
    lost = 1 - float(tensor.backend.squared_norm(core)) / (float(tensor.energy()) or 1.0)
    is_measured = is_coarse(share, tensor.dtype) and tensor.energy()
    return Hosvd(core, factors, max(FIRST_TRUNCATION * allowed, lost if is_measured else 0.0))


def truncated_hosvd(tensor: Tensor, share: float, most: float = 0.0) -> tuple[Any, Factors]:
    """The core and factors of the ST-HOSVD in which each mode drops this share of the energy.

    Long modes also drop noise, where no vector is worth its bits, up to the share `most` in all.
    """
    late, shape = tensor.across_chunks, tensor.shape
    modes = sorted(range(len(shape)), key=lambda mode: (mode in late, shape[mode]))
    truncate = partial(
        _leading_vectors, share, (1 - most) * float(tensor.energy()) if most else np.inf
    )
    start = starts.hosvd(tensor, HosvdPlan(modes, sequential=True), truncate)
    return start.products.core(start.factors), start.factors


def rate_distortion(core: Any, budget: float) -> Iterator[tuple[float, float, float]]:
    """Estimates for rounding a core with ever larger steps, from one that is within `budget`.

    Each is the squared error, the bits that halving the error would cost, and the count of
    numbers that are not rounded to zero.
    """
    sizes = abs(split(core)).ravel()
    sample, step = _sample(sizes, SMALL_SAMPLE), sqrt(budget / len(sizes))
    weight, peak = len(sizes) / len(sample), sizes.max()
    while 0 < step < 2 * peak:
        whole, _, square = _rounded(sample, step)
        square *= weight
        yield square, bits_per_octave(square, step), weight * np.count_nonzero(whole)
        step *= STEP_RATIO


def bits_per_octave(squared_error: float, step: float) -> float:
    """About how many more bits a model with this error and step needs for half the error."""
    return log(4) * squared_error / (BIT_COST * step**2)


def _sample(sizes: Any, count: int) -> Any:
    return sizes if len(sizes) <= count else np.random.default_rng(0).choice(sizes, count)


def _leading_vectors(share: float, least: float, tensor: Tensor, mode: int) -> tuple[Any, float]:
    """Even at full rank there is a factor, since it gathers the energy in few entries.

    Where the rest is noise, it is enough that the vectors keep the energy `least`.
    """
    side = min(tensor.shape[mode], tensor.size // tensor.shape[mode])

    def needed(tails: Any) -> int:
        count = len(tails) - 1
        is_noise = tails[count // 2] - tails[-1] <= len(tensor.shape) * share * tails[0]
        if count < side and is_noise and tails[0] - tails[-1] >= least:
            return count
        return max(1, int(np.sum(tails > share * tails[0])))

    leading, tails = leading_until(tensor, mode, share, needed, exact=True)
    return leading(needed(tails)), 0.0


def _pruned(
    backend: Backend, core: Any, factors: Factors, step: float, most: float
) -> tuple[Any, Factors, float]:
    """Without the slices that gain less than their columns cost, and the energy that they held."""
    sizes, factors, held = abs(split(core)) / step, dict(factors), list(core.shape)
    gains = np.zeros_like(sizes)
    large = sizes[chosen := sizes > 1 - ROUNDING_OFFSET]
    gains[chosen] = np.maximum(large**2 - 1 / 12 - BIT_COST * (3.5 + np.log2(large)), 0)
    for mode, factor in factors.items():
        size, norms = len(factor) * sizes.shape[-1], _slice_norms(core, mode)
        bits = size * (2 + np.log2(np.maximum(norms / (FACTOR_STEP * step * size**0.5), 1)))
        gain = gains.reshape(prod(core.shape[:mode]), core.shape[mode], -1).sum((0, 2))
        held[mode] = max(1, int(np.argmax(np.append(0, np.cumsum(gain - BIT_COST * bits)))))
    while (dropped := _energy_outside(backend, core, held)) > most:
        held = [min(size, k + 1 + k // 4) for size, k in zip(core.shape, held, strict=True)]
    factors = {mode: factor[:, : held[mode]] for mode, factor in factors.items()}
    return np.ascontiguousarray(core[tuple(map(slice, held))]), factors, dropped


def _energy_outside(backend: Backend, core: Any, ranks: Sequence[int]) -> float:
    """The squared norm of what a truncation drops.

    It is summed directly: ‖core‖² − ‖kept‖² is only rounding below a relative error of √ε.
    """
    parts = (core[(*map(slice, ranks[:mode]), slice(k, None))] for mode, k in enumerate(ranks))
    return sum(float(backend.squared_norm(part)) for part in parts if part.size)


def _quantised_factor(factor: Any, norms: Any, step: float, finer: float) -> Any:
    """No step is above a typical entry, so the columns stay far from dependent."""
    rows = split(factor.T)
    steps = np.clip(FACTOR_STEP * step / (norms + 1e-300), 2.0**-50, rows[0].size ** -0.5) / finer
    while True:
        whole = np.rint(rows / steps[:, None, None])
        if not np.linalg.cond(joined(whole) * steps[:, None]) > 10:
            return whole.astype(np.int64)
        steps = steps / 2


def _step_for(values: Any, budget: float, from_sample: bool = False) -> float:
    """Nearly the largest step whose squared error is within `budget`."""
    sizes = abs(values).ravel()
    if not (peak := float(sizes.max())):
        return 1.0
    sample = _sample(sizes, SAMPLE)
    target, step, low, high = budget, 0.0, 0.0, 0.0
    for attempt in range(SAMPLED_ATTEMPTS + 1):
        if attempt == SAMPLED_ATTEMPTS:
            sample, target = sizes, budget
        low, high = max(sqrt(target / len(sizes)), peak * 2.0**-60), 2 * peak
        while high > 1.0005 * low:
            middle = sqrt(low * high)
            fits = _rounded(sample, middle)[2] * (len(sizes) / len(sample)) <= target
            low, high = (middle, high) if fits else (low, middle)
        if from_sample or len(sample) == len(sizes):
            return float(low)
        step, ratio = low, budget / (_rounded(sizes, low)[2] or budget)
        if ratio >= 1 and (ratio < 1.004 or attempt > 2):
            break
        target *= min(ratio, 1.5) * 0.999 ** (1 + attempt**2)
    return float(step)


def _rounded(sizes: Any, step: float) -> tuple[Any, list[float], float]:
    """The integers, the best shifts, and the squared error."""
    rest = sizes / step
    whole = np.floor(rest + ROUNDING_OFFSET)
    rest -= whole
    square, shifts = float(rest @ rest), []
    for kind in whole == 1, whole > 1:
        count = int(np.count_nonzero(kind))
        shifts.append(float(rest @ kind) / max(count, 1))
        square -= count * shifts[-1] ** 2
    return whole, shifts, max(square, 0.0) * step**2


def _restored(whole: Any, shifts: Sequence[float]) -> Any:
    small = np.clip(whole, -2, 2)
    return whole + np.array([0, shifts[0], shifts[1], -shifts[1], -shifts[0]])[small]


def _basis(backend: Backend, rows: Any) -> Any:
    return positive_qr(backend, joined(rows.astype(np.float64)).T)


def _slice_norms(core: Any, mode: int) -> Any:
    parts = split(core).reshape(prod(core.shape[:mode]), core.shape[mode], -1)
    return np.sqrt(np.einsum("ijk,ijk->j", parts, parts))


def split(array: Any) -> Any:
    """An array in double precision as reals, with a last axis for its one or two parts."""
    return np.ascontiguousarray(array)[..., None].view(np.float64)


def joined(parts: Any) -> Any:
    """The inverse of `split`."""
    dtype = np.complex128 if parts.shape[-1] == 2 else np.float64
    return np.ascontiguousarray(parts).view(dtype)[..., 0]
