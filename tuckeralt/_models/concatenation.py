"""Joining models along a mode."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._base.models import joined
from .._base.tracing import not_compiled
from .._calls import checks, operands
from .._calls.result import TuckerResult


@not_compiled
def concatenate(models: Iterable[TuckerResult], mode: int | str) -> TuckerResult:
    """Join models along a mode, exactly and without expanding them.

    The ranks add up, so the core of many models is large. Join a few at a time and shrink each
    outcome with `tucker`, or use `Incremental`.

    Parameters
    ----------
    models : sequence of TuckerResult
        Their sizes agree along the other modes. They may compress different modes.
    mode : int or str
        The mode along which they follow each other.

    Returns
    -------
    TuckerResult
        On the back end of the first. Its `relative_error` is that against the joined tensors, if
        each model's is known and was taken over all its entries, and otherwise NaN.

    Examples
    --------
    >>> import numpy as np, tuckeralt as ta
    >>> early, late = (ta.tucker(np.ones((n, 4, 5)), 1) for n in (2, 3))
    >>> concatenate([early, late], 0).shape
    (5, 4, 5)
    """
    if isinstance(models, TuckerResult) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list of results; got a {type(models).__name__}")
    if not (results := list(models)):
        raise ValueError("models is empty; give at least one")
    for index, result in enumerate(results):
        if not isinstance(result, TuckerResult):
            raise TypeError(f"model {index} is a {type(result).__name__}, and not a TuckerResult")
    dims, first = operands.common_dims(results), results[0].shape
    (axis,) = checks.modes([mode], len(first), "mode", dims)
    for index, shape in enumerate(result.shape for result in results):
        if len(shape) != len(first) or np.any(np.delete(np.subtract(shape, first), axis)):
            raise ValueError(
                f"model {index} has shape {shape}, and model 0 has {first}. They may differ only "
                f"along mode {axis}"
            )
    operands.refuse_gradients(results, "concatenate")
    parts = operands.models_of(results, "concatenate")
    norms = np.array([operands.tensor_norm(result) for result in results])
    weights = (norms / (norms.max() or 1)) ** 2
    squares = np.square([operands.known_error(result) for result in results])
    error = float(weights @ squares / (weights.sum() or 1)) ** 0.5
    with parts[0].backend.running():
        return operands.result_for(TuckerResult, joined(parts, axis), dims, error)
