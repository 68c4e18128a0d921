"""Finding gross errors: fit, set aside what lies far from the model, and fit the rest again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm  # which does not overflow

from tuckeralt_backends import Array, Backend

from .._base.linalg import multiply
from .._base.log import logger
from .._completion.imputing import Observed
from .models import Model, distances, fitted, spread_part
from .scales import Scales

NORMAL_MEDIAN = 0.6745  # of |z|, for a standard normal z
CLIPS = 0.99, 0.9, 0.5  # quantiles of the entries' distances from their median
CLIP_MARGIN = 2  # times those distances
HUBER_STEPS, FRESH_STARTS = 8, 4
HIGH_LEVERAGE = 0.3
FEW_MORE = 0.3  # of the outliers: more new ones than that are the peaks of a true component
SPIKE_SHARE = 0.25  # of the typical outlier: a smaller entry may belong to a true component
MOST_SPENT = 2  # components that spikes may have taken for themselves
ROUNDING = 100  # in ε of a large entry: a smaller deviation is rounding
EXACT = 1e-10  # of a large entry: the last fit comes this near to exact data
SMALL_RISE = 1.015  # of the error over all entries
NEAR_SHARE = 0.1  # of the outliers: with fewer near the threshold, they are not a tail
CLEARLY_BETTER = 0.98  # of the cost
FAR_BETTER = 0.1  # of the median residual
MOST_ROUNDS = 150
SETTLED_COUNT, SETTLED_LEVEL = 0.01, 0.02  # the shares by which a last round may change them


class Misfit(NamedTuple):
    """The moduli of a model's residuals, on the host."""

    sizes: Array
    median: float
    norm: float


class OutlierSearch:
    """The search for the outliers among the entries that are `seen`."""

    def __init__(
        self,
        backend: Backend,
        array: Array,
        seen: Array,
        ranks: Mapping[int, int],
        threshold: float,
    ) -> None:
        self._backend, self._seen, self._ranks, self._threshold = backend, seen, ranks, threshold
        zero = backend.zeros((1,) * array.ndim, dtype := backend.dtype(array))
        self._array = array = backend.where(seen, array, zero)
        Observed(backend, array, seen)  # which refuses NaN
        values = backend.to_numpy(array)[backend.to_numpy(seen)]
        self._centre = np.median(values.real).item()
        self._centre += 1j * np.median(values.imag).item() if dtype.kind == "c" else 0
        spread, self._counted = abs(values - self._centre), seen
        if 0 < 2 * np.count_nonzero(spread) < len(spread):  # a constant background shows no noise
            spread, self._counted = spread[spread > 0], seen & (array != self._centre)
        limits = np.finfo(dtype)
        *self._quantiles, self._farthest = np.quantile(spread, [*CLIPS, 1]).tolist()
        # A fill value such as 1e20 leaves no digits for the data, and overflows its scaled model.
        huge = (abs(self._centre) + self._quantiles[2]) / float(limits.eps)
        if self._farthest > huge > 0:
            self._farthest, sizes = huge, abs(array)
            self._array = backend.where(sizes > huge, array / (sizes + (sizes == 0)) * huge, array)
            self._quantiles = [min(quantile, self._farthest) for quantile in self._quantiles]
        self._plain = fitted(backend, self._array, seen, ranks)
        large = abs(self._centre) + self._quantiles[1]
        self._floor = max(ROUNDING * float(limits.eps) * large, float(limits.tiny / limits.eps))
        self._rounding = max(self._floor, EXACT * large)
        self._plain_misfit = self._misfit(self._plain)

    def best(self) -> tuple[Model, Array]:
        """A model of the entries that are not outliers, and those that are.

        A spike that is large enough takes a component of the plain fit for itself, and then leaves
        no residual. So the search also starts from fits to clipped entries. Clipping cuts true
        peaks as well, so such a start counts only if it ends clearly better.
        """
        best = self._rounds(self._plain, float(self._plain_misfit.sizes.max()) / 2)
        limits = [CLIP_MARGIN * quantile for quantile in self._quantiles]
        limits = [limit for limit in limits if 0 < limit < self._farthest]
        if limits and self._misfit(best[0]).median > self._floor:  # else it is exact
            hardest = self._from_clipped(limits.pop())
            sums = self._backend.read_scalars([(hardest[1] != best[1]).sum(), best[1].sum()])
            # If the hardest clipping agrees with none, the starts between them would too.
            if sums[0] > SETTLED_COUNT * sums[1]:
                for limit in limits:
                    best = self._better(best, self._from_clipped(limit))
            best = self._better(best, hardest)
        last, suspects = best, best[1]
        for _ in range(FRESH_STARTS):
            alone = self._fitted_alone(last[0]) & (suspects == 0)
            if not self._backend.to_numpy(alone.sum()):
                break
            if (typical := self._misfit(best[0]).median) <= self._floor:
                break
            suspects = suspects | alone | last[1]
            start = fitted(self._backend, self._array, self._seen & (suspects == 0), self._ranks)
            # A spike below the limit would come back, and spoil a start that is already good.
            is_good = self._misfit(start).median < FAR_BETTER * typical
            last = self._rounds(start, typical if is_good else CLIP_MARGIN * self._quantiles[1])
            best = self._better(best, last)
        for count in range(1, min(max(self._ranks.values(), default=0), MOST_SPENT + 1)):
            for is_filled in False, True:
                best = self._without_narrowest(best, count, is_filled)
        return best

    def _without_narrowest(
        self, best: tuple[Model, Array], count: int, is_filled: bool
    ) -> tuple[Model, Array]:
        """Start again without the entries that only the narrowest components of the model explain.

        A few spikes that share rows can hold such a component, though none has a high leverage.
        Those entries are left out of the new start or, if it `is_filled`, taken from the rest.
        """
        backend, (model, outliers) = self._backend, best
        found = backend.to_numpy(outliers.sum())
        if not found or (median := self._misfit(model).median) <= self._floor:
            return best
        rest = spread_part(backend, model, count)
        limit = self._threshold * self._misfit(rest).median / NORMAL_MEDIAN
        sizes = distances(backend, self._array, rest)
        limit = max(limit, SPIKE_SHARE * float(np.median(backend.to_numpy(sizes[outliers]))))
        suspects = self._seen & (sizes > limit)
        # Where the spikes have been set aside, such a component may live on in their holes.
        narrow = abs(multiply(backend, *model) - multiply(backend, *rest))
        if not backend.to_numpy(
            ((suspects & (outliers == 0)) | (outliers & (narrow > SPIKE_SHARE * limit))).sum()
        ):
            return best
        filled = backend.where(suspects, multiply(backend, *rest), self._array)
        kept = self._seen if is_filled else self._seen & (suspects == 0)
        start = fitted(backend, filled, kept, self._ranks)
        other = self._rounds(start, limit)
        is_alike = backend.to_numpy(other[1].sum()) <= (1 + FEW_MORE) * found
        return (
            other if is_alike and CLEARLY_BETTER * self._misfit(other[0]).median < median else best
        )

    def beyond_rounding(self, model: Model) -> Array:
        """The last fit of exact data may explain entries that the search had set aside."""
        return distances(self._backend, self._array, model) > self._rounding

    def _better(self, old: tuple[Model, Array], new: tuple[Model, Array]) -> tuple[Model, Array]:
        before, after = self._costs([self._misfit(old[0]), self._misfit(new[0])])
        return new if after < CLEARLY_BETTER * before else old

    def _fitted_alone(self, model: Model) -> Array:
        """The entries of so high a leverage that the model would follow them anywhere."""
        leverage = 1 / HIGH_LEVERAGE
        for mode, factor in model.factors.items():
            shape = [-1 if axis == mode else 1 for axis in range(self._seen.ndim)]
            leverage = leverage * (abs(factor) ** 2).sum(1).reshape(shape)
        return self._seen & (leverage > 1)

    def _from_clipped(self, limit: float) -> tuple[Model, Array]:
        """From steps towards Huber's estimate: each fit is to the last, plus its clipped residuals.

        A true peak has neighbours that agree with it, so it grows back from step to step.
        """
        model, values = None, self._centre
        for _ in range(HUBER_STEPS):
            clipped = self._clipped(values, limit)
            model = fitted(self._backend, clipped, self._seen, self._ranks, model)
            values = multiply(self._backend, *model)
        assert model
        return self._rounds(model, limit)

    def _clipped(self, values: Array, limit: float) -> Array:
        """The entries, each brought to within `limit` of these values."""
        sizes = abs(residuals := self._array - values)
        clipped = values + residuals * (limit / (sizes + (sizes == 0)))
        return self._backend.where(sizes < limit, self._array, clipped)

    def _rounds(self, model: Model, limit: float) -> tuple[Model, Array]:
        """Set aside the residuals beyond both the threshold and a `limit` that halves each round.

        The limit lets the largest errors go first. Without it, true peaks that they have spoilt
        would go with them, and never come back.

        Real residuals have heavy tails, and to set those aside only makes the model worse. So the
        threshold doubles for as long as the outliers lie near it, and cost more than they gain.
        """
        backend, array, seen, threshold = self._backend, self._array, self._seen, self._threshold
        level = max(self._misfit(model).median / NORMAL_MEDIAN, self._floor)
        scales, outliers = Scales(backend, seen, self._counted, level, self._floor), seen & False
        rest = np.inf
        for _ in range(MOST_ROUNDS):
            ratios = scales.standardised(sizes := distances(backend, array, model) * seen)
            limit = min(limit, 2 * float(backend.to_numpy(backend.peak(sizes * (outliers == 0)))))
            before, outliers = outliers, (ratios > threshold) & (sizes > limit)
            sums = [outliers, outliers != before, ratios > 2 * threshold, sizes * (outliers == 0)]
            earlier, (count, changed, far, rest) = (
                rest,
                backend.read_scalars([s.sum() for s in sums]),
            )
            rest = max(rest, self._floor)
            logger.debug("%d outliers, beside a deviation of %.3g", count, scales.level)
            is_steady = min(scales.level / level, rest / earlier) >= 1 - SETTLED_LEVEL
            if is_steady and limit <= threshold * scales.level and changed <= SETTLED_COUNT * count:
                if count - far <= NEAR_SHARE * count or self._pays(self._misfit(model)):
                    break
                outliers = ratios > (threshold := 2 * threshold)
            model = fitted(backend, array, seen & (outliers == 0), self._ranks, model)
            level, limit = scales.level, limit / 2
        return model, outliers

    def _pays(self, misfit: Misfit) -> bool:
        """Whether the squared error rises by little, or by less than the typical residual falls."""
        plain = self._plain_misfit
        rise = misfit.norm / plain.norm if plain.norm else 1
        return rise <= SMALL_RISE or misfit.median * rise * rise <= plain.median

    def _costs(self, misfits: Sequence[Misfit]) -> list[float]:
        """The sums of squares, with no residual counted beyond one common threshold."""
        level = max(min(each.median for each in misfits) / NORMAL_MEDIAN, self._floor)
        limit = self._threshold * level
        return [float(np.square(np.minimum(each.sizes, limit) / limit).sum()) for each in misfits]

    def _misfit(self, model: Model) -> Misfit:
        backend = self._backend
        sizes = backend.to_numpy(distances(backend, self._array, model)[self._counted])
        return Misfit(sizes, float(np.median(sizes)), float(norm(sizes)))
