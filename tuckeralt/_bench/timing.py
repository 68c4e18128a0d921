"""The first call of each contender, its warm calls, its memory and its true error."""

from __future__ import annotations

import gc
import time
from collections.abc import Sequence
from math import prod
from statistics import median
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import to_host
from .._base.linalg import double, times_power_of_two
from .._calls.intake import Input
from .._completion.observations import Observations
from .._core.choice import HosvdPlan
from .._core.workspace import workspace_for
from .contenders import Contender, Outcome
from .peak_memory import peak_memory

Row = dict[str, Any]


def first_call(contender: Contender, tensor: Any) -> Row:
    """All but the warm `seconds`. If the call fails, the row has the reason as `failed`."""
    target = contender.target
    row: Row = {"backend": str(target), "name": contender.name}
    row["arithmetic"] = contender.arithmetic or target.name
    gc.collect()
    try:
        with peak_memory(target.backend) as peak:
            seconds, outcome = target.seconds(contender.call)
        if outcome.factors[0].ndim == 2:
            errors = [true_error(tensor, outcome.core, outcome.factors)]
        else:
            items = zip(tensor, *map(to_host, [outcome.core, *outcome.factors]), strict=True)
            errors = [true_error(item, core, factors) for item, core, *factors in items]
    except Exception as error:  # a failed run is a result too
        return row | failure(error)
    return row | {
        "first": seconds / outcome.sweeps if outcome.seconds else seconds,
        "first_call": seconds,
        "errors": errors,
        "sweeps": outcome.sweeps,
        "passes": outcome.passes,
        "stored": sum(prod(part.shape) for part in [outcome.core, *outcome.factors]),
        "peak_bytes": peak[0],
    }


def failure(error: BaseException) -> Row:
    text = " ".join(str(error).split())[:200]
    is_memory = isinstance(error, MemoryError) or "out of memory" in text.lower()
    return {"failed": f"{'out of memory' if is_memory else type(error).__name__}: {text}"}


def warm_call(contender: Contender, pause: float) -> float:
    """Its seconds, after a pause in which idle threads stop spinning. A short one is repeated."""
    time.sleep(pause)
    runs: list[tuple[float, Outcome]] = [contender.target.seconds(contender.call)]
    while sum(seconds for seconds, _ in runs) < pause:
        runs.append(contender.target.seconds(contender.call))
    return median(outcome.seconds or seconds for seconds, outcome in runs)


def true_error(tensor: Any, core: Array, factors: Sequence[Array]) -> float:
    """‖B − B̂‖ / ‖B‖ on the host in double precision, without the contender's own estimate."""
    core, *columns = (to_host(array) for array in [core, *factors])
    source = Input(tensor, "numpy")
    source.dtype = dtype = np.result_type(double(source.dtype), core)
    with (backend := source.backend).running():
        whole = source.open(lambda: workspace_for(source.shape, {0: 1}, HosvdPlan()))
        whole.energy()  # which settles its exponent
        core = times_power_of_two(backend, core.astype(dtype), whole.exponent)
        by_mode = {mode: factor.astype(dtype) for mode, factor in enumerate(columns)}
        return float(max(Observations(whole).squared_distance(core, by_mode), 0) ** 0.5)
