"""The convergence theory of HOOI and ASI, as things that can be measured.

Everything takes arrays of any back end. The small matrices involved are studied on the host, in
double precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from ._api.collective import collective
from ._api.inspection import Inspection, along
from ._api.result import TuckerResult
from ._base.arrays import dtype_of, held, moved, to_host
from ._base.linalg import aligned, epsilon, fibres
from ._engine.hessian import Hessian
from ._engine.spectrum import Spectrum
from ._engine.subproblem import Subproblem
from ._setup import checks
from ._setup.checks import Integers
from ._tensors.base import Reduction
from ._tensors.blocks import Region
from ._tensors.matrices import unfolding
from ._tensors.sparse_matrix import SparseMatrix

__all__ = [
    "Check",
    "Recorder",
    "Update",
    "align",
    "canonical_angles",
    "check",
    "sin_theta",
    "singular_values",
    "unfolding_norm_estimate",
]


def canonical_angles(x: Array, y: Array) -> NDArray[np.float64]:
    """Compute the canonical (principal) angles between two column spaces.

    Each comes from both its sine and its cosine, so tiny angles keep their digits.

    Parameters
    ----------
    x, y : array, shape (n, k)
        Two matrices, each with linearly independent columns. These need not be orthonormal.

    Returns
    -------
    numpy.ndarray, shape (k,)
        The angles in radians, from the largest down.

    Examples
    --------
    >>> canonical_angles([[1.0], [0.0]], [[1.0], [1e-12]])
    array([1.e-12])
    """
    first, second = _bases(x, y)
    overlap = first.conj().T @ second
    angles: NDArray[np.float64] = np.arctan2(
        _values(second - first @ overlap), _values(overlap)[::-1]
    )
    return angles


def sin_theta(x: Array, y: Array, norm: Literal["fro", "nuc", 2] = "fro") -> float:
    """Compute the distance ‖sin Θ‖ between two column spaces, where Θ holds their angles.

    Parameters
    ----------
    x, y : array, shape (n, k)
        Two matrices, each with linearly independent columns. These need not be orthonormal.
    norm : {"fro", "nuc", 2}
        The Frobenius, the nuclear or the spectral norm.

    Returns
    -------
    float
        The distance, which is 0 if the spaces are the same.

    Examples
    --------
    >>> round(sin_theta([[1.0], [0.0]], [[4.0], [3.0]]), 12)
    0.6
    """
    order = checks.choice(str(norm), "norm", {"fro": 2.0, "nuc": 1.0, "2": np.inf})
    return float(np.linalg.norm(np.sin(canonical_angles(x, y)), order))


def align(x: Array, y: Array) -> Array:
    """Rotate the columns of one matrix so that they come nearest to those of another.

    Parameters
    ----------
    x : array, shape (n, k)
        The matrix to rotate, with linearly independent columns.
    y : array, shape (n, k)
        The matrix to come near to, likewise.

    Returns
    -------
    array, shape (n, k)
        x Q, where the unitary Q minimises ‖x Q − y‖. It is the polar factor of xᴴ y.

    Examples
    --------
    >>> align(np.array([[-0.6], [-0.8]]), np.array([[1.0], [0.0]])).T
    array([[0.6, 0.8]])
    """
    _bases(x, y)
    backend, dtype = held(x)[0], np.result_type(dtype_of(x), dtype_of(y))
    with backend.running():
        return aligned(backend, moved(x, backend, dtype), moved(y, backend, dtype))


@collective
def unfolding_norm_estimate(tensor: Array, mode: int) -> float:
    """Bound the largest singular value of an unfolding from above, in one pass over the tensor.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tuckeralt.tucker` takes.
    mode : int
        The mode whose index numbers the rows of the unfolding.

    Returns
    -------
    float
        The geometric mean of the unfolding's 1-norm and ∞-norm.

    Examples
    --------
    >>> unfolding_norm_estimate(np.ones((2, 3, 6)), 0)
    6.0
    """
    with along(tensor, mode) as (whole, mode):
        if isinstance(matrix := whole.unfolded(mode), SparseMatrix):
            column, rows = abs(matrix.on_host).sum(0).max(), abs(matrix.on_host).sum(1)
        else:
            column, rows = whole.reduce(Reduction(partial(_sums, mode), _joint_sums, [mode]))
        return float(np.ldexp(np.sqrt(column * rows.max()), -whole.exponent))


@collective
def singular_values(tensor: Array, mode: int) -> NDArray[np.float64]:
    """Compute the singular values of an unfolding. They show what rank its mode needs.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tuckeralt.tucker` takes.
    mode : int
        The mode whose index numbers the rows of the unfolding.

    Returns
    -------
    numpy.ndarray
        All the singular values, from the largest down.

    Examples
    --------
    >>> singular_values(np.ones((2, 3, 6)), 0).round(6)
    array([6., 0.])
    """
    with along(tensor, mode) as (whole, mode):
        squares = Spectrum.of(unfolding(whole, mode), precise=False, count=1).on_host()
        if squares[-1] < epsilon(whole.dtype) ** 0.5 * squares[0]:
            squares = Spectrum.of(unfolding(whole, mode), precise=True).on_host()
        zeros = min(whole.shape[mode], whole.size // whole.shape[mode]) - len(squares)
        return np.pad(np.ldexp(np.sqrt(squares), -whole.exponent), (0, zeros))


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
            C, P = _on_host(problem)
            new, rank = _double(factor), problem.rank
            squares, HP = np.pad(_values(C) ** 2, (0, rank + 1)), C @ (C.conj().T @ P)
            gain = np.linalg.norm(new.conj().T @ C) ** 2 - np.linalg.norm(P.conj().T @ C) ** 2
            sizes = np.ldexp([gain, squares[rank - 1] - squares[rank], _values(HP)[-1]], exponent)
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
        if self.stationary:
            kind = (
                "a local maximum" if self.local_maximum else "a saddle, which restarts would leave"
            )
            lines.append(f"It is {kind}: the largest scaled curvature is {self.curvature:.2g}.")
        return "\n".join(lines)


@collective
def check(
    tensor: Array,
    result: TuckerResult | Sequence[Array],
    *,
    modes: Integers | None = None,
    tol: float | None = None,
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
    inspection = Inspection(tensor, result, modes)
    eps = epsilon(inspection.dtype)
    tol = (1e-5 if eps < 1e-10 else 1e-4) if tol is None else checks.real(tol, "tol")
    top, unique = {}, {}
    for problem in inspection.subproblems:
        (C, P), k = _on_host(problem), problem.rank
        values, inside = (np.pad(_values(x), (0, k + 1)) for x in (C, P.conj().T @ C))
        slack = tol * values[k - 1] + 100 * eps * values[0]
        # P is the top space if its weakest direction is as strong as any that it leaves out.
        top[problem.mode] = bool(inside[k - 1] >= _values(C - P @ (P.conj().T @ C))[0] - slack)
        unique[problem.mode] = bool(values[k - 1] - values[k] > slack)
    kkt, curvature = inspection.kkt_residual(), -1.0
    if len(top) == 1:  # a singular value problem
        rest, weakest = _values(C - P @ (P.conj().T @ C))[0], inside[k - 1]
        curvature = float((rest / weakest) ** 2 - 1) if weakest > slack else curvature
    elif top:
        with inspection.backend.running():
            factors = {problem.mode: problem.P for problem in inspection.subproblems}
            curvature = Hessian(inspection.tensor, factors, list(factors)).curvature()
    maximum = kkt <= tol and all(top.values()) and curvature <= max(tol, 10 * eps**0.5)
    return Check(kkt, tol, top, unique, curvature, maximum)


def _values(matrix: NDArray[Any]) -> NDArray[Any]:
    return np.linalg.svd(matrix, compute_uv=False)


def _double(value: Array) -> NDArray[Any]:
    array: NDArray[Any] = to_host(value)
    return array.astype(np.result_type(array, np.float64))


def _on_host(problem: Subproblem) -> tuple[NDArray[Any], NDArray[Any]]:
    return _double(problem.C.array), _double(problem.P)


def _bases(x: Array, y: Array) -> list[NDArray[Any]]:
    pair = _double(x), _double(y)
    if pair[0].shape != pair[1].shape or pair[0].ndim != 2 or not pair[0].size:
        raise ValueError(f"x and y must both be n × k; got {pair[0].shape} and {pair[1].shape}")
    for name, matrix in zip("xy", pair, strict=True):
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < matrix.shape[1]:
            raise ValueError(f"{name} must be finite, with linearly independent columns")
    return [np.linalg.qr(matrix)[0] for matrix in pair]


def _sums(mode: int, backend: Backend, block: Array, _: Region) -> tuple[float, NDArray[Any]]:
    sizes = backend.asarray(abs(fibres(backend, block, mode)), np.float64)
    return backend.to_numpy(sizes.sum(0)).max(), backend.to_numpy(sizes.sum(1))


def _joint_sums(_: Backend, first: Any, second: Any) -> tuple[float, NDArray[Any]]:
    return max(first[0], second[0]), first[1] + second[1]
