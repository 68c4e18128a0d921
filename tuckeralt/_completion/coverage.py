"""Warning where the observed entries cannot determine the model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.coordinates import Coords
from .._base.warn import first_few, warn
from .._core.loop import Fit
from .determinacy import OVERSHOOT, determinacy, overshoot, unknowns
from .incomplete import Incomplete

ADVICE = "Lower the rank, or try restarts."
LISTED_SLICES = 5  # in a warning, at most


def counts(coords: Coords, shape: Sequence[int]) -> list[Any]:
    """The observed entries of each slice, mode by mode."""
    return [np.bincount(row, minlength=size) for row, size in zip(coords, shape, strict=True)]


REMEDIES = (
    "Try another rank, restarts, a ridge in complete(), or non_negative_tucker if no value can be "
    "negative."
)


def check(
    counts: Sequence[Any],
    ranks: Mapping[int, int],
    regularised: bool = False,
    advice: str = "Lower the rank.",
    fixed: Collection[int] = (),
) -> None:
    """Warn, before a run, of slices or of a whole tensor with too few entries for the ranks."""
    for mode, seen in enumerate(counts):
        if mode in fixed:  # its rows are known
            continue
        if not seen.all():
            warn(f"no entry is observed in {_slices(seen == 0, mode)}: the model is a guess there")
        rank = ranks.get(mode, 0)
        if not regularised and (few := (seen > 0) & (seen < rank)).any():
            warn(f"too few entries are observed in {_slices(few, mode)} for its rank of {rank}")
    if ranks and not regularised:
        check_count([len(seen) for seen in counts], int(counts[0].sum()), ranks, advice, fixed)


def check_count(
    shape: Sequence[int],
    total: int,
    ranks: Mapping[int, int],
    advice: str,
    fixed: Collection[int] = (),
) -> None:
    """Warn if `total` observed entries are fewer than the unknowns of a model."""
    if total < (needed := unknowns(shape, ranks, fixed)):
        warn(
            f"too few entries are observed for rank {tuple(ranks.values())}: {total}, for "
            f"{needed} unknowns, so the model is not determined. {advice}"
        )


def check_fit(data: Incomplete, fit: Fit, advice: str = ADVICE) -> None:
    """Warn, after a run, of a model whose values at the missing entries cannot be trusted."""
    if (signs := determinacy(data, fit)).is_inflated:
        warn(
            "the model is not determined by the observed entries: its root mean square over the "
            f"whole tensor is {signs.inflation:.3g} times theirs, so do not trust its other "
            f"entries. {advice}"
        )
    elif not signs.is_certain and (beyond := overshoot(data, fit)) > OVERSHOOT:
        warn(
            "the model is not determined by the observed entries: the data does not determine "
            f"some of the missing ones, which lie {beyond:.0%} of its range outside that range. "
            f"{REMEDIES}"
        )
    elif signs.is_loose:
        warn(
            "the model is not determined by the observed entries: the data does not determine "
            f"some of the missing ones. The model can change {signs.amplification:.0f} times as "
            "much there as on the observed entries, so they may be far less accurate than its "
            f"error suggests. {REMEDIES}"
        )


def _slices(chosen: Any, mode: int) -> str:
    found = np.flatnonzero(chosen)
    return f"slice{'s' * (len(found) > 1)} {first_few(found, LISTED_SLICES)} of mode {mode}"
