"""The order of the columns after a non-negative run, and the cost by which runs compare."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import multiply, transpose, unfold
from .._completion.observations import Observations
from .._core.loop import Fit
from .hals import Sparsity


def finished(data: Observations, fit: Fit, modes: Collection[int]) -> Fit:
    """The columns of `modes` in falling order of their weight in the core, and the true error."""
    backend, core, factors = data.tensor.backend, fit.core, dict(fit.factors)
    error = data.squared_distance(core, factors)
    for mode in modes:
        weights = backend.to_numpy(backend.squared_norm(unfold(backend, core, [mode]), 1))
        order = np.argsort(-weights, kind="stable")
        permutation: Array = backend.asarray(np.eye(len(order))[:, order], data.tensor.dtype)
        factors[mode] = factors[mode] @ permutation if mode in factors else permutation
        core = multiply(backend, core, {mode: transpose(permutation)})
    return fit._replace(core=backend.contiguous(core), factors=factors, error=error)


def penalty(sparsity: Sparsity, data: Observations, fit: Fit) -> float:
    """What the L1 penalties add to a model's squared error, as a share of ‖B‖²."""
    if not (sparsity.core or any(sparsity.factors.values())):
        return 0.0
    backend, scaled = data.tensor.backend, sparsity.scaled(int(data.tensor.exponent))
    total = backend.zeros((), np.float64) + scaled.of(backend, fit.core, fit.factors)
    return 2 * float(backend.to_numpy(total)) / (float(data.energy()) or 1.0)
