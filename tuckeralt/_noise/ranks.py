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
from .level import Unfolded, edge, noise_level

ROUNDING = 20  # in ε of the norm: a singular value below this is rounding, which need not be white
SINGLE_ROUNDING = 2  # the same in single precision, where a large mean soon makes that real signal
HALF_ROUNDING = 0.3  # and in half precision, in which entries are stored but not computed
RESOLVED = 300  # in ε λ₁: a Gram matrix has two digits of a larger eigenvalue
OF_MATRIX_THRESHOLD = 0.9  # a mode that loses a component also loses it for the other modes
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


def signal_in(tensor: Tensor, modes: Sequence[int], eps: float, most: float = np.inf) -> Signal:
    """Truncate each unfolding at the edge of the noise, and then again with the others truncated.

    A product with the other factors holds less noise, so it shows weaker components. `eps` is that
    of the stored entries. A long mode need show no more than the `most` components.
    """
    norm = float(tensor.energy()) ** 0.5
    floor, zero = rounding_level(eps) * norm, rounding_level(min(eps, epsilon(np.float32))) * norm
    spectra, unfolded = _spectra(tensor, modes, floor, zero, most)
    level = noise_level(list(unfolded.values()))
    ranks = {mode: unfolded[mode].above(level) for mode in modes}
    if not any(ranks.values()) and all(spectra[mode].values[-1] <= zero for mode in modes):
        # An exact model with a random core looks like noise, apart from its zeros.
        level, ranks = 0.0, {mode: unfolded[mode].above(0.0) for mode in modes}
    ranks = {mode: min(k, int((spectra[mode].values > floor).sum())) for mode, k in ranks.items()}
    factors = {mode: spectra[mode].leading(max(1, ranks[mode])) for mode in modes}
    if not any(ranks.values()):
        return Signal(factors, level, is_absent=True)
    products, kept = Products(tensor), {}
    for mode in sorted(modes, key=lambda m: -ranks[m] / tensor.shape[m]):
        thin = {m: f for m, f in factors.items() if f.shape[1] < f.shape[0]}
        spectrum = spectra[mode]
        if (product := products.without(mode, thin)) is not tensor:
            spectrum = _spectrum(product, mode, level)
        sides = unfolded[mode].rows, min(unfolded[mode].columns, product.columns(mode))
        threshold = max(level * worth_keeping(*sides), floor)
        kept[mode] = spectrum.values[spectrum.values > threshold]
        factors[mode] = spectrum.leading(max(1, len(kept[mode])))
    return Signal(factors, level, False, kept)


def rounding_level(eps: float) -> float:
    """The share of the norm that may be the rounding of entries with this ε."""
    single = epsilon(np.float32)
    return (ROUNDING if eps < single else HALF_ROUNDING if eps > single else SINGLE_ROUNDING) * eps


def worth_keeping(rows: int, columns: int) -> float:
    """The singular value below which a component brings more noise than signal, for unit noise.

    It is near the threshold of Gavish and Donoho (2014) for one matrix.
    """
    short, long = sorted([rows, columns])
    ratio = short / long
    square = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + (ratio**2 + 14 * ratio + 1) ** 0.5)
    return max(OF_MATRIX_THRESHOLD * float(square * long) ** 0.5, edge(rows, columns))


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
        level, _ = Unfolded(values, *matrix.shape, rest).level_below(count - 2)
        if values[-2] <= level * edge(*matrix.shape) or count >= most:
            return _Spectrum(leading, values, rest)
        count *= 4
    return _spectrum(tensor, mode)


def _spectra(
    tensor: Tensor, modes: Sequence[int], floor: float, zero: float, most: float
) -> tuple[dict[int, _Spectrum], Mapping[int, Unfolded]]:
    """Each mode's spectrum, and its values without those of slices that are all zero."""
    sides = [min(size, tensor.columns(mode)) for mode, size in enumerate(tensor.shape)]
    cheap = max(CHEAP_SIDE, *(sides[mode] for mode in modes))
    spectra = {m: _down_to_noise(tensor, m, floor, most) for m, n in enumerate(sides) if n <= cheap}
    resolved = {mode: each.values * (each.values > zero) for mode, each in spectra.items()}
    sizes = list(tensor.shape)
    for mode in (mode for mode, values in resolved.items() if spectra[mode].rest or not values[-1]):
        sizes[mode] = max(1, int(np.count_nonzero(tensor.slice_energies(mode))))
    shapes = {mode: (sizes[mode], prod(sizes) // sizes[mode]) for mode in spectra}
    return spectra, {
        m: Unfolded(resolved[m][: min(shapes[m])], *shapes[m], spectra[m].rest) for m in spectra
    }
