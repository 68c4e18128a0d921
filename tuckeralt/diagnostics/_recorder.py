"""Measuring each update of a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.linalg import svdvals
from numpy.typing import NDArray

from .._calls import checks
from .._calls.result import TuckerResult
from ._subspaces import double, matrices_of, sin_theta


@dataclass(frozen=True)
class Update:
    """One update of a factor from P to P′, as a `Recorder` keeps it.

    P has k columns, C is the unfolding of the tensor times all other factors, and H = C Cᴴ.

    Attributes
    ----------
    sweep : int
        The sweep, counted from 1.
    mode : int
        The mode whose factor was updated.
    gain : float
        tr(P′ᴴ H P′) − tr(Pᴴ H P), by which the update raised ‖core‖².
    gap : float
        The k-th eigenvalue of H less the next.
    sigma_min : float
        The least singular value of H P.
    sin_theta : float
        The distance between the spans of P and P′, as the function `sin_theta` gives it.
    residual : float
        ‖H P − P (Pᴴ H P)‖ / ‖H‖, in the Frobenius norm.
    """

    sweep: int
    mode: int
    gain: float
    gap: float
    sigma_min: float
    sin_theta: float
    residual: float


class Recorder:
    """A callback that records every update of a run.

    Attributes
    ----------
    updates : list of Update
        The updates so far, in order.

    Examples
    --------
    >>> import tuckeralt as ta
    >>> recorder = Recorder()
    >>> tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    >>> result = ta.hooi(tensor, 2, tol=0, max_sweeps=5, callback=recorder)
    >>> len(recorder.updates), recorder.series("gap", "sin_theta")[0].shape
    (15, (5,))
    """

    def __init__(self) -> None:
        self.updates: list[Update] = []

    def __call__(self, iterate: TuckerResult) -> None:
        iterate._need_orthonormal("a Recorder has nothing to say of their updates")
        for problem, factor, exponent in iterate._updates:
            C, P = matrices_of(problem)
            new, rank = double(factor), problem.rank
            squares, HP = np.pad(svdvals(C) ** 2, (0, rank + 1)), C @ (C.conj().T @ P)
            gain = np.linalg.norm(new.conj().T @ C) ** 2 - np.linalg.norm(P.conj().T @ C) ** 2
            sizes = np.ldexp([gain, squares[rank - 1] - squares[rank], svdvals(HP)[-1]], exponent)
            residual = np.linalg.norm(HP - P @ (P.conj().T @ HP)) / (np.linalg.norm(squares) or 1)
            numbers = [*sizes.tolist(), sin_theta(new, P), float(residual)]
            self.updates.append(Update(iterate.sweeps, problem.mode, *numbers))

    def series(
        self, weight: Literal["gap", "sigma_min"], term: Literal["sin_theta", "residual"]
    ) -> dict[int, NDArray[np.float64]]:
        """Sum weight · term² over the sweeps. The convergence theory says that this is bounded.

        Parameters
        ----------
        weight : {"gap", "sigma_min"}
            A field of `Update`. The theory takes "gap" for HOOI, and "sigma_min" for ASI.
        term : {"sin_theta", "residual"}
            The field of `Update` that is squared.

        Returns
        -------
        dict of int to numpy.ndarray
            For each mode, the partial sum after each sweep.
        """
        checks.choice(weight, "weight", dict.fromkeys(["gap", "sigma_min"]))
        checks.choice(term, "term", dict.fromkeys(["sin_theta", "residual"]))
        terms: dict[int, list[float]] = {}
        for each in self.updates:
            terms.setdefault(each.mode, []).append(getattr(each, weight) * getattr(each, term) ** 2)
        return {mode: np.cumsum(values) for mode, values in terms.items()}
