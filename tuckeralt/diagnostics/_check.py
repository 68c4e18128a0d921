"""Testing whether a result is a local optimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.linalg import svdvals

from tuckeralt_backends import Array

from .._base.labels import both_in_order_of
from .._base.linalg import epsilon
from .._base.tracing import not_compiled
from .._calls import checks
from .._calls.checks import Integers
from .._calls.result import TuckerResult
from .._inspection.filling import filled_by_factors
from .._inspection.hessian import Hessian
from .._inspection.subproblems import Inspection
from .._sharded.collective import collective
from ._subspaces import matrices_of


@dataclass(frozen=True)
class Check:
    """What `check` found. Printing it gives the findings in words.

    Attributes
    ----------
    kkt : float
        The exact KKT residual.
    tol : float
        The tolerance of the tests.
    top : dict of int to bool
        For each mode below full rank, whether its factor is the best one given the others.
    unique : dict of int to bool
        For each such mode, whether the gap in the singular values determines that subspace.
    curvature : float
        The largest eigenvalue of the Hessian of ‖core‖², scaled to be −1 at an exact fit.
        It is above 0 at a saddle point.
    local_maximum : bool
        Whether the result is stationary, and no small change of the factors raises ‖core‖².
    """

    kkt: float
    tol: float
    top: dict[int, bool]
    unique: dict[int, bool]
    curvature: float = -1.0
    local_maximum: bool = False

    @property
    def stationary(self) -> bool:
        """Whether `kkt` is at most `tol`."""
        return self.kkt <= self.tol

    def __str__(self) -> str:
        lines = [
            f"The result is {'' if self.stationary else 'not '}stationary: its KKT residual is "
            f"{self.kkt:.1e}, against a tolerance of {self.tol:.0e}."
        ]
        if not self.stationary:
            lines[0] += " More sweeps, with init=result, would improve it."
        lines += [
            f"The factor of mode {mode} does not span the top eigenspace. "
            "hooi(tensor, result.rank, init=result) would lower the error."
            for mode, top in self.top.items()
            if not top
        ] or ["Every factor spans its top eigenspace."]
        lines += [
            f"The factor of mode {mode} is not unique: the gap at its rank is so small that other "
            "subspaces fit as well. Another rank may be better determined."
            for mode, unique in self.unique.items()
            if not unique
        ] or ["Every gap is wide enough to make the factors' subspaces unique."]
        curvature = f"the largest scaled curvature is {self.curvature:.2g}."
        if self.local_maximum:
            lines.append(f"It is a local maximum: {curvature}")
        elif self.stationary and self.curvature > 0:
            lines.append(
                f"It is at or near a saddle point: {curvature} Run hooi with init=result, which "
                "finishes a run that stopped early, or else use restarts."
            )
        return "\n".join(lines)


@not_compiled
@collective
def check(
    tensor: Array,
    result: TuckerResult | Sequence[Array],
    *,
    modes: Integers | None = None,
    tol: float | None = None,
    mask: Array | None = None,
) -> Check:
    """Test whether a result is a local optimum, and whether its subspaces are unique.

    The best approximation must be a local optimum, but no cheap test shows that one is the best.

    Parameters
    ----------
    tensor : array of order 2 or more
        The tensor that was decomposed.
    result : TuckerResult or sequence of arrays
        A result, or one factor for each of `modes`.
    modes : int or sequence of int, optional
        The modes that the factors belong to. By default they are the result's, or all.
    tol : float, optional
        The largest KKT residual that counts as stationary, and the least relative gap that counts
        as one. By default it is 1e-5 in double precision and 1e-4 in single.
    mask : array of bool, optional
        True where an entry is observed. The tests then see the tensor with the model in its holes.
        Stationarity means the same there. The other findings are necessary, but not sufficient.

    Returns
    -------
    Check
        The findings.

    Examples
    --------
    >>> import tuckeralt as ta
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> [check(tensor, call(tensor, 2)).local_maximum for call in (ta.hosvd, ta.hooi)]
    [False, True]
    """
    tensor, mask = both_in_order_of(getattr(result, "_dims", ()), tensor, mask)
    inspection = Inspection(filled_by_factors(tensor, mask, result, modes), result, modes)
    eps = epsilon(inspection.dtype)
    tol = (1e-5 if eps < 1e-10 else 1e-4) if tol is None else checks.real(tol, "tol")
    top, unique = {}, {}
    for problem in inspection.subproblems:
        (C, P), k = matrices_of(problem), problem.rank
        values, inside = (np.pad(svdvals(x), (0, k + 1)) for x in (C, P.conj().T @ C))
        slack = tol * values[k - 1] + 100 * eps * values[0]
        # P is the top space if its weakest direction is as strong as any that it leaves out.
        # Columns of P beyond those of C are idle, and do not count.
        weakest, rest = inside[min(k, C.shape[1]) - 1], svdvals(C - P @ (P.conj().T @ C))[0]
        top[problem.mode] = bool(weakest >= rest - slack)
        unique[problem.mode] = bool(values[k - 1] - values[k] > slack)
    kkt, curvature = inspection.kkt_residual(), -1.0
    if len(top) == 1:  # a singular value problem
        curvature = float((rest / weakest) ** 2 - 1) if weakest > slack else curvature
    elif top:
        with inspection.backend.running():
            factors = {problem.mode: problem.P for problem in inspection.subproblems}
            curvature = Hessian(inspection.tensor, factors, list(factors)).curvature()
    maximum = kkt <= tol and all(top.values()) and curvature <= max(tol, 10 * eps**0.5)
    return Check(kkt, tol, top, unique, curvature, maximum)
