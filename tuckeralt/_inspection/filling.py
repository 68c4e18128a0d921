"""A tensor with missing entries, made whole so that it can be inspected."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import with_masks
from .._base.linalg import multiply, times_power_of_two
from .._calls import checks
from .._calls.given import given_factors, modes_of
from .._calls.intake import Input
from .._calls.sparse_input import input_of
from .._calls.transforms import core_for_observed
from .._completion.intake import filled
from .._noise.call import stored_eps
from .._noise.masked import signal_among


def is_masked(tensor: Any, mask: Any) -> bool:
    return mask is not None or bool(np.ma.is_masked(with_masks(tensor)))


def filled_by_signal(tensor: Any, mask: Any) -> Any:
    """With the model in its holes that `tucker` finds for `rank="auto"`."""
    if not is_masked(tensor, mask):
        return tensor
    source = input_of(tensor, mask=mask)
    with source.backend.running():
        data, seen = filled(source)
        signal_among(data, seen, range(seen.ndim), stored_eps(source), checks.generator(0))
        whole = times_power_of_two(source.backend, data.tensor.array(), -data.known.exponent)
    return _named_as(source, whole)


def filled_by_factors(tensor: Any, mask: Any, factors: Any, modes: Any) -> Any:
    """With the model in its holes that has these factors and fits the other entries best."""
    if not is_masked(tensor, mask):
        return tensor
    source = input_of(tensor, mask=mask)
    backend, dtype = source.backend, source.dtype
    compressed = modes_of(factors, modes, len(source.shape), dims=source.dims)
    given = given_factors(factors, source.shape, dtype, dict.fromkeys(compressed))
    with backend.running():
        bases = {mode: backend.asarray(factor, dtype) for mode, factor in given.items()}
        array, seen = source.whole("a mask"), source.observed()
        model = multiply(backend, core_for_observed(backend, array, seen, bases), bases)
        return _named_as(source, backend.where(seen, array, model))


def _named_as(source: Input, array: Array) -> Input:
    whole = Input(array, source.backend)
    whole.dims = source.dims
    return whole
