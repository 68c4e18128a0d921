"""The components of a whole tensor that stand above its noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, adjoint, epsilon
from .._core.products import Products
from .._core.spectrum import whole_spectrum
from .._core.truncated_svd import by_passes, is_long
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from .level import Unfolded, edge, noise_level, worth_keeping

ROUNDING = 20  # in ε of the norm: a singular value below this is rounding, which need not be white
SINGLE_ROUNDING = 2  # the same in single precision, where a large mean soon makes that real signal
HALF_ROUNDING = 0.3  # and in half precision, in which entries are stored but not computed
RESOLVED = 300  # in ε λ₁: a Gram matrix has two digits of a larger eigenvalue
FEW = 12  # singular values of a long mode that are tried first
CHEAP_SIDE = 512  # a mode that is not compressed tells of the noise too, if its spectrum is cheap


class Signal(NamedTuple):
    """What stands above the noise."""

    factors: Factors
    """With at least one column each."""
    level: float
    """The deviation of the noise, in the scale of the opened tensor."""
    is_absent: bool
    values: Mapping[int, Any] = {}
    """The singular values of the components."""

    @property
    def ranks(self) -> dict[int, int]:
        return {mode: factor.shape[1] for mode, factor in self.factors.items()}


class _Spectrum(NamedTuple):
    """The leading vectors for a rank, and `values` and `rest` as in `Unfolded`."""

    leading: Callable[[int], Array]
    values: Any
    rest: float = 0.0


def signal_in(
    tensor: Tensor,
    modes: Sequence[int],
    eps: float,
    noise: float | None = None,
    most: float = np.inf,
) -> Signal:
    """Truncate each unfolding at the edge of the noise, and then again with the others truncated.

    A product with the other factors holds less noise, so it shows weaker components. A mode that
    runs across the chunks of a file takes only that second step. `eps` is that of the stored
    entries, and `noise` its deviation if known. A long mode need show only the `most` components.
    """
    floor, zero = (share * float(tensor.energy()) ** 0.5 for share in rounding_levels(eps))
    late = tensor.across_chunks if set(modes) - tensor.across_chunks else frozenset()
    spectra, unfolded = _spectra(tensor, modes, late, floor, zero, most)
    level = float(noise_level(list(unfolded.values()))) if noise is None else noise
    early = [mode for mode in modes if mode not in late]
    is_exact = noise is None and all(spectra[mode].values[-1] <= zero for mode in early)
    if is_exact and not any(unfolded[mode].above(level) for mode in early):
        level = 0.0  # an exact model with a random core looks like noise, apart from its zeros
    ranks = {
        m: int(min(unfolded[m].above(level), (spectra[m].values > floor).sum())) for m in early
    }
    factors = {mode: spectra[mode].leading(max(1, rank)) for mode, rank in ranks.items()}
    products, kept, is_absent = Products(tensor), {}, not any(ranks.values())
    for mode in sorted(modes, key=lambda m: -ranks.get(m, np.inf) / tensor.shape[m]):
        if is_absent and mode in early:
            continue
        product = products.without(
            mode, {m: f for m, f in factors.items() if f.shape[1] < f.shape[0]}
        )
        is_known = product is tensor and mode in early
        spectrum = spectra[mode] if is_known else _spectrum(product, mode, level)
        rows, columns = unfolded[mode][1:3] if mode in early else (tensor.shape[mode], np.inf)
        threshold = max(level * worth_keeping(rows, min(columns, product.columns(mode))), floor)
        kept[mode] = spectrum.values[spectrum.values > threshold]
        factors[mode] = spectrum.leading(1 if is_absent else max(1, len(kept[mode])))
    return Signal({mode: factors[mode] for mode in modes}, level, is_absent, kept)


def rounding_levels(eps: float) -> tuple[float, float]:
    """As shares of the norm: the singular values that are never kept, and those that count as 0."""
    return rounding_level(eps), rounding_level(min(eps, epsilon(np.float32)))


def rounding_level(eps: float) -> float:
    """The share of the norm that may be the rounding of entries with this ε."""
    single = epsilon(np.float32)
    return (ROUNDING if eps < single else HALF_ROUNDING if eps > single else SINGLE_ROUNDING) * eps


def _spectrum(tensor: Tensor, mode: int, level: float | None = None) -> _Spectrum:
    """That of an unfolding, with singular values that are resolved down to the noise."""
    matrix = unfolding(tensor, mode)
    spectrum, squares = whole_spectrum(matrix, precise=False)
    if level is None:  # the least value of a square matrix of noise is far below the others
        least = min(squares[len(squares) * 3 // 4], RESOLVED * squares[-1])
    else:
        least = level**2 * max(matrix.shape)
    if least < RESOLVED * epsilon(tensor.dtype) * squares[0]:
        spectrum, squares = whole_spectrum(matrix, precise=True)
    return _Spectrum(spectrum.leading, np.sqrt(squares))


def _down_to_noise(tensor: Tensor, mode: int, floor: float, most: float) -> _Spectrum:
    """Of a long mode, ever more singular values until the last are noise. Or else all of them."""
    matrix, count = unfolding(tensor, mode), FEW
    while is_long(matrix.shape, count):
        squares, leading = by_passes(tensor, matrix, count, precise=True)
        values, basis = np.sqrt(squares[:count], dtype=np.float64), leading(count)
        if values[-1] <= floor:
            return _Spectrum(leading, values)
        core = tensor.times(adjoint(basis), mode).array()
        rest = float(tensor.squared_error(core, {mode: basis}) * tensor.energy())
        level = Unfolded(values, *matrix.shape, rest).levels()[0][-2]
        if values[-2] <= level * edge(*matrix.shape) or count >= most:
            return _Spectrum(leading, values, rest)
        count *= 4
    return _spectrum(tensor, mode)


def _spectra(
    tensor: Tensor,
    modes: Sequence[int],
    late: frozenset[int],
    floor: float,
    zero: float,
    most: float,
) -> tuple[dict[int, _Spectrum], Mapping[int, Unfolded]]:
    """Each mode's spectrum, and its values without those of slices that are all zero."""
    sides = [min(size, tensor.columns(mode)) for mode, size in enumerate(tensor.shape)]
    cheap = max(CHEAP_SIDE, *(sides[mode] for mode in modes))
    spectra = {
        m: _down_to_noise(tensor, m, floor, most)
        for m, n in enumerate(sides)
        if n <= cheap and m not in late
    }
    resolved = {mode: each.values * (each.values > zero) for mode, each in spectra.items()}
    sizes = list(tensor.shape)
    for mode in (mode for mode, values in resolved.items() if spectra[mode].rest or not values[-1]):
        sizes[mode] = max(1, int(np.count_nonzero(tensor.slice_energies(mode))))
    shapes = {mode: (sizes[mode], prod(sizes) // sizes[mode]) for mode in spectra}
    return spectra, {
        m: Unfolded(resolved[m][: min(shapes[m])], *shapes[m], spectra[m].rest) for m in spectra
    }
