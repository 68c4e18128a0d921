"""The rows of `tuckeralt bench`: each call on each back end, device and precision."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import converted_values, with_precision, working_dtype
from .._hosvd import hosvd
from .._iterations import asi, hooi
from .._tucker import tucker
from . import contenders, timing
from .contenders import Contender, of_result
from .targets import Target
from .timing import Row

PAUSE = 0.05  # seconds
SLOW = 1  # seconds: a longer warm call is not repeated
REPEATS = 3


def rows(
    tensor: Any, rank: Sequence[int], targets: Sequence[Target], precisions: Sequence[str]
) -> Iterator[Row]:
    """Ours come first, since TensorLy may take a hundred times as long."""
    start = hosvd(tensor, rank, sequential=True).factors
    for calls in _ours, _tensorlys:
        for precision in precisions:
            dtype = with_precision(working_dtype(tensor.dtype), np.dtype(precision))
            for target in targets:
                about = {"backend": target.name, "device": target.device, "precision": precision}
                try:
                    data = converted_values(tensor, dtype)
                    target.wait()  # which starts the library, so that the transfer does not
                    transfer, array = target.seconds(partial(target.put, data))
                except Exception as error:
                    if calls is _ours:
                        yield (
                            about
                            | {"name": "every call", "arithmetic": target.name}
                            | timing.failure(error)
                        )
                    continue
                for contender in calls(target, array, [factor.astype(dtype) for factor in start]):
                    yield _measured(contender, data) | about | {"transfer": transfer}
                data = array = contender = None  # type: ignore[assignment]


def _ours(target: Target, array: Array, start: list[Any]) -> Iterator[Contender]:
    rank, own = (
        [factor.shape[1] for factor in start],
        {"backend": target.name, "device": target.device},
    )
    if other := contenders.handed_to(target, array):
        yield Contender("tucker", target, lambda: of_result(tucker(array, rank)), other)
    options: Any = {} if target.name == "numpy" else own
    yield Contender("tucker", target, lambda: of_result(tucker(array, rank, **options)))
    for name, method in ("HOOI sweep", hooi), ("ASI sweep", asi):
        yield Contender(name, target, partial(contenders.our_sweeps, method, target, array, start))


def _tensorlys(target: Target, array: Array, start: list[Any]) -> Iterator[Contender]:
    rank = [factor.shape[1] for factor in start]
    yield Contender(
        "TensorLy sweep", target, partial(contenders.tensorly_sweeps, target, array, start)
    )
    yield Contender(
        "TensorLy tucker", target, partial(contenders.tensorly_default, target, array, rank)
    )


def _measured(contender: Contender, tensor: Any) -> Row:
    if "failed" in (row := timing.first_call(contender, tensor)):
        return row
    try:
        times = [timing.warm_call(contender, PAUSE)]
        if row["first_call"] < SLOW:
            times += [timing.warm_call(contender, PAUSE) for _ in range(REPEATS - 1)]
    except Exception as error:
        return {key: row[key] for key in ("name", "arithmetic")} | timing.failure(error)
    kept = {key: row[key] for key in ("name", "arithmetic", "first", "sweeps", "peak_bytes")}
    return kept | {"warm": median(times), "error": row["errors"][0]}
