"""Warning where the observed entries cannot determine the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.coordinates import Coords
from .._base.warn import first_few, warn
from .._core.loop import Fit
from .determinacy import determinacy, unknowns
from .incomplete import Incomplete

ADVICE = "Lower the rank, or try restarts."
LISTED_SLICES = 5  # in a warning, at most


def counts(coords: Coords, shape: Sequence[int]) -> list[Any]:
    """The observed entries of each slice, mode by mode."""
    return [np.bincount(row, minlength=size) for row, size in zip(coords, shape, strict=True)]


def check(
    counts: Sequence[Any],
    ranks: Mapping[int, int],
    regularised: bool = False,
    advice: str = "Lower the rank.",
) -> None:
    """Warn, before a run, of slices or of a whole tensor with too few entries for the ranks."""
    for mode, seen in enumerate(counts):
        if not seen.all():
            warn(f"no entry is observed in {_slices(seen == 0, mode)}: the model is a guess there")
        rank = ranks.get(mode, 0)
        if not regularised and (few := (seen > 0) & (seen < rank)).any():
            warn(f"too few entries are observed in {_slices(few, mode)} for its rank of {rank}")
    if ranks and not regularised:
        check_count([len(seen) for seen in counts], int(counts[0].sum()), ranks, advice)


def check_count(shape: Sequence[int], total: int, ranks: Mapping[int, int], advice: str) -> None:
    """Warn if `total` observed entries are fewer than the unknowns of a model."""
    if total < (needed := unknowns(shape, ranks)):
        warn(
            f"too few entries are observed for rank {tuple(ranks.values())}: {total}, for "
            f"{needed} unknowns, so the model is not determined. {advice}"
        )


def check_fit(data: Incomplete, fit: Fit, advice: str = ADVICE) -> None:
    """Warn, after a run, of a model that is far larger off the observed entries than on them."""
    if (signs := determinacy(data, fit)).is_doubtful:
        warn(
            "the model is not determined by the observed entries: its root mean square over the "
            f"whole tensor is {signs.inflation:.3g} times theirs, so do not trust its other "
            f"entries. {advice}"
        )


def _slices(chosen: Any, mode: int) -> str:
    found = np.flatnonzero(chosen)
    return f"slice{'s' * (len(found) > 1)} {first_few(found, LISTED_SLICES)} of mode {mode}"
