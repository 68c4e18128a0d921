"""Choosing what goes in a packed file, and checking the bytes against the tensor."""

from __future__ import annotations

from collections.abc import Iterator
from math import log2, sqrt
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import times_power_of_two
from .._base.tolerances import allowance
from .._saving import saved
from .._tensors.base import Tensor
from .._tensors.blocks import Region
from . import corrections, entropy, file_format, quantised, reading, residuals
from .corrections import Corrections
from .quantised import Quantised, Quantiser
from .residuals import Residual

SMALLEST_PACKED_ERROR = 1e-12  # below, the integers would outgrow their 62 bits
NEARLY_SPENT = 0.9  # of the squared bound: using the rest would save about 1% of the bytes

# Under a bound on each entry, a finer model costs more bytes and needs fewer corrections. These
# are the model's root-mean-square errors, in units of that bound, between which the choice lies.
FINEST_RMS = 0.08  # hardly any entry is corrected
BALANCED_RMS = 0.72  # the best error if halving it costs the model one bit for each entry
HOSVD_RMS = 0.25  # the one HOSVD that serves all of them is taken for this error
DENSE_MODEL = 0.6  # nonzeros of the core for each entry, from which a coarse model is better
COARSE_MODEL = 1 / 3  # the nonzeros for each entry that the coarse model keeps
RMS_POWER = 1 / 3  # the best error follows this power of those bits, on smooth and noisy data alike
SCALES = 2 ** (np.arange(-8, 5) / 4)  # by which a second trial may change the error
MINIMUM_GAIN = 0.1  # of the bytes: a smaller predicted gain does not repay a second trial
TOLERANCE_SHARES = 0.97, 0.85  # of the tolerance that meets `error` on average, tried in turn
ALL_ZERO = 4.0  # at this squared relative error, the whole core is rounded to zero


class Bounds(NamedTuple):
    """What the user asked for. At least one is given."""

    error: float | None
    max_error: float | None


class _Trial(NamedTuple):
    """A file, with the model and the residual that it was made from."""

    content: bytes
    model: Quantised
    residual: Residual


def _smaller(first: _Trial, second: _Trial | None) -> _Trial:
    return second if second and len(second.content) < len(first.content) else first


class Packer:
    """For a tensor in double precision on the host, whose missing entries have been filled.

    `energy` is the squared norm of the observed entries, and `dtype` is that of the file.
    Like the tensor, every size in here is the user's times 2^`tensor.exponent`.
    """

    def __init__(
        self, tensor: Tensor, missing: Any, energy: float, dtype: np.dtype[Any], bounds: Bounds
    ) -> None:
        self._tensor, self._missing, self._dtype, self._bounds = tensor, missing, dtype, bounds
        self._energy, self._filled_energy = energy, float(tensor.energy()) or 1.0
        self._tolerance = np.inf
        if bounds.max_error is not None:
            self._tolerance = self._tolerance_for(bounds.max_error)

    def packed(self, name: object) -> tuple[bytes, saved.Record]:
        """The bytes of a file that was found to meet the bounds, and what they decode to."""
        if not (found := self._first_valid(self._candidates(), name)):
            asked = (f"{key}={value}" for key, value in self._bounds._asdict().items() if value)
            raise ValueError(
                f"packing cannot meet {' and '.join(asked)} on this tensor in {self._dtype}"
            )
        return self._first_valid(self._mostly_corrections(len(found[0])), name) or found

    def _first_valid(
        self, files: Iterator[bytes], name: object
    ) -> tuple[bytes, saved.Record] | None:
        error, max_error = self._bounds
        for content in files:
            record = self._decoded(content, name)
            true_error, largest = self._errors(record)
            if (error is None or true_error <= error) and largest <= (max_error or np.inf):
                content = file_format.with_error(content, true_error)
                return content, record._replace(relative_error=true_error)
        return None

    def _mostly_corrections(self, size: int) -> Iterator[bytes]:
        """Files of under `size` bytes, in which corrections rather than the model meet `error`.

        If few entries are observed, a model of the filled tensor can cost more than they do.
        A correction leaves an error spread evenly up to the tolerance, of mean square a third of
        the tolerance's square.
        """
        error, missing, most = self._bounds.error, self._missing, self._tolerance
        if error is None or missing is None or not self._energy:
            return
        even = error * sqrt(3 * self._energy / (missing.size - np.count_nonzero(missing)))
        for share in TOLERANCE_SHARES:
            self._tolerance = min(most, share * even)
            if self._bits_without_model() >= 8 * size:
                return
            if not (trial := self._cheapest(np.inf)) or len(trial.content) >= size:
                return
            yield trial.content

    def _decoded(self, content: bytes, name: object) -> saved.Record:
        try:
            return reading.unpacked(content, name)
        except reading.CoreOverflowError:
            peak = np.ldexp(float(self._tensor.peak()), -self._tensor.exponent)
            raise ValueError(
                f"the tensor has entries as large as {peak:.3g}, so the core of its model is too "
                f"large for {self._dtype}. If they are fill values, leave them out with mask=; "
                "otherwise scale the tensor down."
            ) from None

    def _tolerance_for(self, max_error: float) -> float:
        tensor = self._tensor
        peak = float(tensor.peak())
        with np.errstate(over="ignore"):
            bound = float(np.ldexp(max_error, tensor.exponent))
        bound = min(bound, 2 * peak or 1.0)  # a model of zeros already meets this
        margin = corrections.rounding_margin(tensor.shape, peak)
        if bound < (least := 4 * margin):
            raise ValueError(
                f"max_error={max_error} cannot be guaranteed on every platform for entries as "
                f"large as {np.ldexp(peak, -tensor.exponent):.3g}; "
                f"the limit is {1.05 * np.ldexp(least, -tensor.exponent):.1e}"
            )
        return corrections.tolerance(bound, tensor.shape, peak, self._dtype)

    def _candidates(self) -> Iterator[bytes]:
        """The smallest file first, and then finer ones in case it breaks a bound."""
        error, max_error = self._bounds
        allowed = np.inf
        if error is not None:
            allowed = allowance(error, self._dtype) * self._energy / self._filled_energy
        if max_error is not None and (trial := self._cheapest(allowed)):
            yield trial.content
        if error is None:
            return
        for share in 1, 0.5, 0.1, 1e-3:
            quantiser = Quantiser(self._tensor, share * allowed, self._dtype)
            if not (model := quantiser.within(target := allowed * share**0.1)):
                continue
            if self._missing is None and max_error is None:
                yield file_format.encoded(model)
                continue
            residual = self._residual(model)
            additions = self._corrections(residual)
            # The error that falls on missing entries does not count, so a coarser model may do.
            spent = residual.squared_norm / self._filled_energy / (target or 1.0)
            underspent = max_error is None and 0 < spent < NEARLY_SPENT
            if underspent and (coarser := quantiser.within(target / spent**0.9)):
                yield file_format.encoded(coarser, additions)
            yield file_format.encoded(model, additions)

    def _cheapest(self, most: float) -> _Trial | None:
        """The smallest file found that bounds each entry, at a squared error up to `most`.

        The first model's error is predicted from the core. Another is tried only if the residual
        shows that it would pay. Corrections with no model are tried if they look cheaper still.
        """
        tensor, dtype = self._tensor, self._dtype

        def allowed(rms: float) -> float:
            share = (rms * self._tolerance) ** 2 * tensor.size / self._filled_energy
            return min(max(share, SMALLEST_PACKED_ERROR**2), most, ALL_ZERO)

        def tried(share: float) -> _Trial | None:
            if not (model := Quantiser(tensor, share, dtype, hosvd).within(share)):
                return None
            residual = self._residual(model)
            return _Trial(file_format.encoded(model, self._corrections(residual)), model, residual)

        hosvd = quantised.nearly_full_hosvd(tensor, min(allowed(HOSVD_RMS), 1.0))
        if not (best := tried(allowed(rms := self._first_rms(hosvd.core)))):
            return tried(ALL_ZERO) if most >= ALL_ZERO else None
        if (share := allowed(max(FINEST_RMS, rms * self._best_scale(best)))) != allowed(rms):
            best = _smaller(best, tried(share))
        if most >= ALL_ZERO and self._bits_without_model() < 8 * len(best.content):
            best = _smaller(best, tried(ALL_ZERO))
        return best

    def _first_rms(self, core: Any) -> float:
        """The largest error at which a finer model would cost more than it saves in corrections.

        If that model has nearly as many nonzeros as the tensor has entries, it is cheaper to
        correct most entries anyway. The model then only needs the core's larger entries.
        """
        entries = self._tensor.size
        unit, numbers = self._tolerance**2 * entries, entries * (1 + np.iscomplexobj(core))
        best, dense = FINEST_RMS, False
        for square, bits, nonzeros in quantised.rate_distortion(core, FINEST_RMS**2 * unit):
            rms = sqrt(square / unit)
            if not dense and rms > BALANCED_RMS * (bits / entries) ** RMS_POWER:
                if nonzeros <= DENSE_MODEL * numbers:
                    break
                dense = True
            best = max(best, rms)
            if dense and nonzeros <= COARSE_MODEL * numbers:
                break
        return best

    def _best_scale(self, trial: _Trial) -> float:
        """By what the model's error should be multiplied, if the residual keeps its shape."""
        residual = trial.residual
        slope = quantised.bits_per_octave(residual.squared_norm, trial.model.step)
        bits = [self._bits(scale * residual.sample) - slope * log2(scale) for scale in SCALES]
        gain = self._bits(residual.sample) - min(bits)
        worthwhile = gain > MINIMUM_GAIN * 8 * len(trial.content)
        return float(SCALES[np.argmin(bits)]) if worthwhile else 1.0

    def _bits_without_model(self) -> float:
        """About what the corrections would cost with no model, which suits scattered spikes."""
        return self._bits(residuals.sample_of(self._tensor, self._missing))

    def _bits(self, sample: Any) -> float:
        """About what the corrections cost for a residual of which this is a sample."""
        integers = corrections.needed(sample, self._tolerance)[1]
        total = len(sample) * integers.shape[-1]
        return entropy.estimated_bits(integers.ravel(), total) * self._tensor.size / len(sample)

    def _residual(self, model: Quantised) -> Residual:
        backend = self._tensor.backend
        values = residuals.model_values(backend, *model._replace(exponent=0).parts(backend))
        return residuals.residual(self._tensor, self._missing, values, self._tolerance)

    def _corrections(self, residual: Residual) -> Corrections:
        step = 0.0
        if len(residual.places):
            scaled = corrections.step_for(self._tolerance, self._dtype)
            step = float(np.ldexp(scaled, -self._tensor.exponent))
        return Corrections(residual.places, residual.integers, step, self._missing, *self._bounds)

    def _errors(self, record: saved.Record) -> tuple[float, float]:
        """The relative error of what a file decodes to and, if it is corrected, the largest."""
        tensor, backend = self._tensor, self._tensor.backend
        if record.corrected is None:
            core = times_power_of_two(backend, record.core, tensor.exponent)
            factors = dict(zip(record.modes, record.factors, strict=True))
            return sqrt(tensor.measured_error(core, factors)), 0.0
        decoded = residuals.decoded_values(backend, record, tensor.shape)

        def values(region: Region) -> Any:
            return times_power_of_two(backend, decoded(region), tensor.exponent)

        rest = residuals.residual(tensor, self._missing, values)
        largest = float(np.ldexp(rest.peak, -tensor.exponent))
        return sqrt(rest.squared_norm / (self._energy or 1.0)), largest
