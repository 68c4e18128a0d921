"""Writing a tensor in as few bytes as a bound on its error allows."""

from __future__ import annotations

from dataclasses import replace
from math import prod
from os import PathLike

from tuckeralt_backends import Array

from .._base.arrays import refuse_sparse
from .._base.extras import require
from .._base.linalg import times_power_of_two
from .._base.warn import warn
from .._engine import finish
from .._engine.needs import Route, room
from .._engine.quantised import Quantiser
from .._engine.starting import truncation
from .._io import packed, saved
from .._io.atomic import replacing
from .._setup import checks
from .._setup.intake import Input
from .result import TuckerResult, from_record

SMALLEST_ERROR = 1e-12  # below, the integers would outgrow their 62 bits


def pack(
    tensor: Array, path: str | PathLike[str], *, error: float, memory: int | str | None = None
) -> TuckerResult:
    """Write a quantised, entropy-coded model of `tensor`, and return it as `load` would.

    The relative error of its `to_tensor()` is at most `error`. That is measured on the decoded
    bytes before the file is kept. `memory` is as for `tucker`. It needs the extra tuckeralt[pack].
    """
    require("constriction", "pack")
    refuse_sparse(tensor, "the tensor")
    source = Input(tensor, "numpy", "cpu", memory)
    backend, dtype, order = source.backend, source.dtype, len(source.shape)
    if (error := checks.error_bound(error, dtype)) < SMALLEST_ERROR or order > packed.MOST_MODES:
        raise ValueError(
            f"packing serves errors from {SMALLEST_ERROR} and up to {packed.MOST_MODES} modes; "
            f"got error={error} and {order} modes"
        )
    with replacing(path) as file, backend.running():
        source.use_double()
        route = Route(range(order))
        whole = source.open(lambda: room(source.shape, dict.fromkeys(range(order), 1), route))
        allowed = truncation.allowance(error, dtype)
        for share in 1, 0.5, 0.1, 1e-3:
            if model := Quantiser(whole, share * allowed, dtype).within(allowed * share**0.1):
                content = packed.encoded(model)
                result = from_record(saved.unpacked(content, path), backend)
                core = times_power_of_two(backend, result.core, whole.exponent)
                if (true := finish.measured_error(whole, core, result._by_mode) ** 0.5) <= error:
                    break
        else:
            raise ValueError(f"packing cannot meet error={error} on this tensor in {dtype}")
        file.write(content := packed.with_error(content, float(true)))
    if len(content) > (given := prod(source.shape) * source.itemsize):
        warn(f"the packed file has {len(content):,} bytes, more than the tensor's own {given:,}")
    return replace(result, relative_error=float(true))
