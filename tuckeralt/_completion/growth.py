"""The start for listed entries: a model whose rank grows in stages from 1.

A start at the full rank takes its weak directions from sampling noise, and least squares then
spends them on single slices. Here a direction is added only once the stronger ones have been
fitted, from the leading singular vectors of what they leave.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np

from .._base.coordinates import changes, sorting
from .._base.linalg import Factors, adjoint, epsilon, unfold
from .least_squares import LeastSquares, Model

GROWTH_STAGES = 6  # at most: above this rank, a stage adds several columns
STAGE_SWEEPS, LAST_SWEEPS = 10, 30  # at most, below the full rank and at it
LEAST_SWEEPS = 3  # new columns take a sweep or two before they begin to gain
GROWTH_STAGE_GAIN = 0.02  # a stage ends when a sweep changes the cost by less than this share
EXCHANGES = 4  # of a weak column for a new one, at most
EXCHANGE_GAIN = 0.1  # of the cost: a further column that gains less has only fitted noise
NEW_COLUMN_CG_STEPS = 3  # of conjugate gradients, to give new columns their part of the core
POWER_STEPS, OVERSAMPLING = 12, 4  # of the subspace iteration: least squares corrects its vectors
CLIPPED = 2  # times the root mean square: no single entry may decide a direction
SLICE_FLOOR = 0.3  # of the mean energy of a slice, so that nearly empty slices are not amplified
EXACT_FIT = 100  # in ε: a relative error that is only rounding


def grown(
    problem: LeastSquares,
    ranks: Mapping[int, int],
    rng: np.random.Generator,
    resample: bool = False,
) -> Model:
    """Fit models of rising rank, each from the one before, with shrunk rows.

    Parameters
    ----------
    problem : LeastSquares
        The entries.
    ranks : mapping
        The final rank of each mode that has a factor.
    rng : numpy.random.Generator
        For the subspace iteration, and for `resample`.
    resample : bool
        Take new directions from randomly weighted entries, so as to reach another optimum.

    Returns
    -------
    Model
        At `ranks`, near an optimum of `problem`.
    """
    backend, shape, dtype = problem.backend, problem.known.shape, problem.known.dtype
    core = backend.zeros([0 if mode in ranks else size for mode, size in enumerate(shape)], dtype)
    factors = {mode: backend.zeros((shape[mode], 0), dtype) for mode in ranks}
    model, directions = Model(core, factors, problem.zero_residual()), _Directions(problem, rng)
    stages = min(GROWTH_STAGES, max(ranks.values(), default=1))
    for stage in range(1, stages + 1):
        widths = {mode: ceil(rank * stage / stages) for mode, rank in ranks.items()}
        sweeps = LAST_SWEEPS if stage == stages else STAGE_SWEEPS
        model = settled(problem, directions.widened(model, widths, resample), sweeps)
    return _without_spurious_columns(problem, model, directions)


def _without_spurious_columns(problem: LeastSquares, model: Model, new: _Directions) -> Model:
    """Add a column to each factor, fit, and drop the weakest again, for as long as that helps.

    A column that came from sampling noise holds the place of a direction that the model lacks.
    Sweeps hardly move it, but a further column finds that direction and outweighs it.
    """
    ranks = {mode: factor.shape[1] for mode, factor in model.factors.items()}
    widths = {mode: min(rank + 1, problem.known.shape[mode]) for mode, rank in ranks.items()}
    for _ in range(EXCHANGES * (widths != ranks)):
        cost, error = _cost_and_error(problem, model)
        if error <= epsilon(problem.known.dtype) ** 0.5:
            break
        wide = settled(problem, new.widened(model, widths, False), STAGE_SWEEPS)
        if _cost_and_error(problem, wide)[0] > (1 - EXCHANGE_GAIN) * cost:
            break
        narrow = settled(problem, _truncated(problem, wide, ranks), LAST_SWEEPS)
        if _cost_and_error(problem, narrow)[0] > (1 - GROWTH_STAGE_GAIN) * cost:
            break
        model = narrow
    return model


def _truncated(problem: LeastSquares, model: Model, ranks: Mapping[int, int]) -> Model:
    """The model at lower ranks, by the sequentially truncated HOSVD of its core."""
    backend, core, factors = problem.backend, model.core, dict(model.factors)
    for mode, rank in ranks.items():
        matrix = unfold(backend, core, [mode])
        leading = backend.eigh(matrix @ adjoint(matrix), rank)[1]
        core = backend.mode_product(core, adjoint(leading), mode)
        factors[mode] = factors[mode] @ leading
    return problem.model(core, factors)


def _cost_and_error(problem: LeastSquares, model: Model) -> tuple[float, float]:
    """The cost, and the relative error on the entries."""
    scalars = [problem.cost(model), problem.backend.squared_norm(model.residual)]
    cost, misfit = problem.backend.read_scalars(scalars).tolist()
    return cost, (misfit / (float(problem.known.energy()) or 1.0)) ** 0.5


def settled(
    problem: LeastSquares,
    model: Model,
    sweeps: int,
    gain: float = GROWTH_STAGE_GAIN,
    shrink: bool = True,
) -> Model:
    """Sweep at most `sweeps` times, until the cost changes by less than the share `gain`.

    With `shrink`, the rows are shrunk as if the residual were noise.
    """
    known, before = problem.known, np.inf
    for sweep in range(sweeps):
        cost, error = _cost_and_error(problem, model)
        if error <= EXACT_FIT * epsilon(known.dtype):
            break
        if sweep >= LEAST_SWEEPS and abs(before - cost) < gain * cost:
            break
        noise = error**2 * float(known.energy()) / known.stored if shrink else 0.0
        model, before = problem.sweep(model, model.factors, error, noise)[0], cost
    return model


class _Directions:
    """New columns from the unfoldings of the residual, which are sparse matrices on the host."""

    def __init__(self, problem: LeastSquares, rng: np.random.Generator) -> None:
        self._coords, self._shape, self._rng = problem.known.coords, problem.known.shape, rng
        self._hidden_share = max(0.0, 1 - problem.known.stored / problem.known.size)
        self._problem = problem
        self._fibres: dict[int, Any] = {}

    def widened(self, model: Model, widths: Mapping[int, int], resample: bool) -> Model:
        """The model with new columns up to `widths`, and with a core that uses them."""
        problem, backend, dtype = self._problem, self._problem.backend, self._problem.known.dtype
        values, factors = self._balanced(backend.to_numpy(model.residual), resample), Factors()
        for mode, width in widths.items():
            basis = self._added(backend.to_numpy(model.factors[mode]), values, mode, width)
            factors[mode] = backend.asarray(basis, dtype)
        padding = [(0, widths.get(mode, k) - k) for mode, k in enumerate(model.core.shape)]
        core = backend.asarray(np.pad(backend.to_numpy(model.core), padding), dtype)
        return problem.better_core(problem.model(core, factors), NEW_COLUMN_CG_STEPS)[0]

    def _balanced(self, residual: Any, resample: bool) -> Any:
        """The residual with outliers clipped, and with slices of about equal energy.

        Otherwise the leading vectors of a thinly sampled tensor lie on its heaviest slices.
        """
        values = residual.astype(np.result_type(residual, np.float64))
        if not (limit := CLIPPED * np.mean(abs(values) ** 2) ** 0.5):
            return values
        values /= np.maximum(abs(values), limit)
        for index in self._coords:
            energies = np.bincount(index, abs(values) ** 2)
            values /= np.sqrt(energies + SLICE_FLOOR * energies.mean())[index]
        return values * self._rng.exponential(size=len(values)) ** 0.5 if resample else values

    def _added(self, basis: Any, values: Any, mode: int, width: int) -> Any:
        """`basis`, followed by leading vectors that are orthogonal to it, up to `width` columns.

        They come from the Gram matrix of the unfolding, less the diagonal that sampling inflates.
        """
        from scipy.sparse import csr_array

        size, known = basis.shape
        if known == width:
            return basis
        index, fibres = self._coords[mode], self._fibres_along(mode)
        matrix = csr_array((values, (index, fibres)), shape=(size, fibres.max() + 1))
        excess = self._hidden_share * (abs(matrix) ** 2).sum(1)[:, None]
        # With the median added, the top eigenvalues are also the largest in size.
        shift, conjugate = np.where(excess > 0, np.median(excess) - excess, 0), matrix.conj().T
        image = self._rng.standard_normal((size, min(size, width + OVERSAMPLING) - known))
        for _ in range(POWER_STEPS):
            block = np.linalg.qr(np.hstack([basis, image]))[0][:, known:]
            image = matrix @ (conjugate @ block) + shift * block
        vectors = np.linalg.eigh(block.conj().T @ image)[1][:, ::-1]
        return np.hstack([basis, block @ vectors[:, : width - known]])

    def _fibres_along(self, mode: int) -> Any:
        """For each entry, the number of its fibre among those that hold any."""
        if mode not in self._fibres:
            others = np.delete(self._coords, mode, 0)
            order = sorting(others, np.delete(self._shape, mode).tolist())
            self._fibres[mode] = np.empty(len(order), np.intp)
            self._fibres[mode][order] = np.cumsum(changes(others.take(order, 1))) - 1
        return self._fibres[mode]
