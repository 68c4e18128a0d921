"""The exact KKT residual."""

from __future__ import annotations

from collections.abc import Sequence

from tuckeralt_backends import Array

from .._base.tracing import not_compiled
from .._calls.checks import Integers
from .._calls.result import TuckerResult
from .._sharded.collective import collective
from .subproblems import Inspection


@not_compiled
@collective
def kkt_residual(
    tensor: Array, factors: Sequence[Array] | TuckerResult, *, modes: Integers | None = None
) -> float:
    """Measure how far some factors are from a stationary point of the error.

    For the factor P of one mode, let C be the unfolding of the tensor B times all other factors,
    and H = C Cᴴ. The KKT residual is the sum over the modes of ‖H P − P Pᴴ H P‖ / (‖B‖ σ), where σ
    is the largest singular value of that mode's unfolding of B.

    Parameters
    ----------
    tensor : array of order 2 or more
        The tensor that was decomposed.
    factors : TuckerResult or sequence of arrays
        A result, or one matrix for each of `modes`.
    modes : int or sequence of int, optional
        The modes that the factors belong to. By default they are the result's, or all.

    Returns
    -------
    float
        The exact residual, of which a result's ``history.kkt`` holds estimates. It is 0 at a
        stationary point, and does not depend on the scale of the tensor.

    See Also
    --------
    tuckeralt.diagnostics.check : Also tells whether the point is a local optimum.

    Examples
    --------
    >>> import numpy as np, tuckeralt as ta
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> kkt_residual(tensor, ta.hooi(tensor, 2)) < 1e-8 < kkt_residual(tensor, ta.hosvd(tensor, 2))
    True
    """
    return Inspection(tensor, factors, modes).kkt_residual()
