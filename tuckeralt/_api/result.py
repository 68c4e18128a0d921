"""What every decomposition returns."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from os import PathLike
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend, get_backend

from .._base.arrays import held, moved, to_host, working_dtype
from .._base.coordinates import as_sparse, checked_coords
from .._base.linalg import Factors, adjoint, multiply, times_power_of_two
from .._engine.incomplete.sampling import Sampler
from .._engine.products import Products
from .._io import saved
from .._tensors.sparse import Sparse


@dataclass(frozen=True)
class History:
    """One float for each sweep."""

    objective: list[float]
    """f = ‖core‖² after the sweep. In general, ‖B‖² less the misfit and any penalty."""
    kkt: list[float]
    """The cheap KKT residual or the projected gradient, taken during the sweep."""
    seconds: list[float]
    """How long the sweep took."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TuckerResult:
    """tensor ≈ core ×_modes[0] factors[0] ×_modes[1] factors[1] ⋯. Unpacks as `core, factors`."""

    core: Array
    factors: list[Array]
    """For each of `modes`, an n × k matrix. Its columns are orthonormal, unless `non_negative`."""
    modes: tuple[int, ...]
    relative_error: float
    """‖B − B̂‖ / ‖B‖, over the observed entries."""
    converged: bool
    passes: int
    """The products over the whole input that the sweeps took."""
    history: History
    non_negative: bool = False
    _updates: list[Any] = field(default_factory=list, init=False)  # during a callback only

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        sizes = {mode: factor.shape[0] for mode, factor in self._by_mode.items()}
        return tuple(sizes.get(mode, size) for mode, size in enumerate(self.core.shape))

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of each of `modes`."""
        return tuple(factor.shape[1] for factor in self.factors)

    @property
    def sweeps(self) -> int:
        return len(self.history.objective)

    @property
    def compression_ratio(self) -> float:
        """The tensor's entries over those of the core and the factors."""
        return float(prod(self.shape) / sum(prod(a.shape) for a in [self.core, *self.factors]))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    def __getitem__(self, index: int) -> Any:
        return (self.core, self.factors)[index]

    def __repr__(self) -> str:
        return (
            f"TuckerResult(shape={self.shape}, rank={self.rank}, modes={self.modes}, "
            f"relative_error={self.relative_error:.6g}, "
            f"compression_ratio={self.compression_ratio:.4g}, "
            f"converged={self.converged}, sweeps={self.sweeps}"
            f"{', non_negative=True' * self.non_negative})"
        )

    def to_tensor(self, region: Any = None) -> Array:
        """The approximation or, at the cost of that alone, a region such as `np.s_[:10, :, 5]`."""
        backend, core, rows = self._backend, self.core, Factors()
        picks = region_indices(region, self.shape)
        with backend.running():
            for mode, pick in enumerate(picks):
                if mode in self.modes:
                    rows[mode] = _take(backend, self._by_mode[mode], 0, pick)
                else:
                    core = _take(backend, core, mode, pick)
            out = backend.contiguous(multiply(backend, core, rows))
            return out.reshape(tuple(len(pick) for pick in picks if isinstance(pick, range)))

    def at(self, coords: Array) -> Array:
        """The approximation at some entries, at the cost of those. `coords` is order × count."""
        backend, places = self._backend, checked_coords(coords, self.shape)
        with backend.running():
            if not places.size:
                return backend.zeros((0,), backend.dtype(self.core))
            return Sampler(backend, places, self.shape).values(self.core, self._by_mode)

    def transform(self, tensor: Array) -> Array:
        """The core of new data: tensor ×_mode factorᴴ. Other modes may have any length."""
        self._need_orthonormal(
            "transform cannot project on them. For new data's core, call "
            "non_negative_tucker(new, result.rank, init=result, fixed=result.modes)"
        )
        with self._backend.running():
            adjoints = {mode: adjoint(factor) for mode, factor in self._by_mode.items()}
        return self._apply(tensor, "the tensor", adjoints)

    def inverse_transform(self, core: Array) -> Array:
        """The data that a core stands for: core ×_mode factor."""
        return self._apply(core, "the core", self._by_mode)

    def to_tensorly(self) -> Any:
        """A `TuckerTensor` for TensorLy's current back end. Other modes get identity factors."""
        import tensorly

        backend, dtype = self._backend, self._backend.dtype(self.core)
        arrays = [self.core] + [
            self._by_mode[mode] if mode in self.modes else backend.asarray(np.eye(size), dtype)
            for mode, size in enumerate(self.shape)
        ]
        if not tensorly.is_tensor(self.core):
            arrays = [
                tensorly.tensor(to_host(a), dtype=getattr(tensorly, dtype.name)) for a in arrays
            ]
        return tensorly.tucker_tensor.TuckerTensor((arrays[0], arrays[1:]))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole result to `path` as an .npz file, atomically. `load` reads it."""
        saved.write(
            path,
            saved.Record(
                to_host(self.core),
                [to_host(factor) for factor in self.factors],
                self.modes,
                self.relative_error,
                self.converged,
                self.passes,
                vars(self.history),
                self.non_negative,
            ),
        )

    def _need_orthonormal(self, consequence: str) -> None:
        if self.non_negative:
            raise ValueError(
                f"the factors of a non-negative result are not orthonormal, so {consequence}"
            )

    @property
    def _by_mode(self) -> Factors:
        return dict(zip(self.modes, self.factors, strict=True))

    @property
    def _backend(self) -> Backend:
        return held(self.core)[0]

    def _apply(self, value: Array, what: str, matrices: Factors) -> Array:
        if np.ma.is_masked(value):
            raise ValueError(f"{what} has masked entries; fill them in first")
        backend, sparse = self._backend, as_sparse(value)
        home, array = (get_backend("numpy"), sparse) if sparse else held(value, what)
        if array.ndim != self.core.ndim:
            raise ValueError(f"{what} has {array.ndim} modes; expected {self.core.ndim}")
        for mode, matrix in matrices.items():
            if array.shape[mode] != matrix.shape[1]:
                raise ValueError(
                    f"mode {mode} of {what} has size {array.shape[mode]}; "
                    f"expected {matrix.shape[1]}"
                )
        dtype = backend.dtype(self.core)
        if working_dtype(home.dtype(array)).kind == "c":
            dtype = np.result_type(dtype, np.complex64)
        with backend.running():
            matrices = {mode: backend.asarray(matrix, dtype) for mode, matrix in matrices.items()}
            if sparse:
                whole = Sparse(backend, sparse.coords, sparse.values.astype(dtype), sparse.shape)
                product = Products(whole).core({m: adjoint(x) for m, x in matrices.items()})
                return times_power_of_two(backend, backend.contiguous(product), -whole.exponent)
            return backend.contiguous(multiply(backend, moved(array, backend, dtype), matrices))


def load(
    path: str | PathLike[str], *, backend: str | Backend | None = None, device: Any = None
) -> TuckerResult:
    """Read a result that `save` or `pack` wrote, as NumPy arrays unless told otherwise."""
    return from_record(saved.read(path), get_backend(backend, device))


def from_record(record: saved.Record, target: Backend) -> TuckerResult:
    core, *factors = (target.asarray(a, a.dtype.name) for a in [record.core, *record.factors])
    return TuckerResult(
        core=core,
        factors=factors,
        modes=record.modes,
        relative_error=record.relative_error,
        converged=record.converged,
        passes=record.passes,
        history=History(**record.history),
        non_negative=record.non_negative,
    )


def region_indices(region: Any, shape: Sequence[int]) -> list[range | int]:
    """For each mode, the index or the range of indices that a basic NumPy index picks."""
    parts = [] if region is None else list(region) if isinstance(region, tuple) else [region]
    gaps = [i for i, part in enumerate(parts) if part is Ellipsis] or [len(parts)]
    named = [part for part in parts if part is not Ellipsis]
    if len(gaps) > 1 or len(named) > len(shape):
        raise IndexError(f"the region has more indices than the tensor's {len(shape)} modes")
    named[gaps[0] : gaps[0]] = [slice(None)] * (len(shape) - len(named))
    picks: list[range | int] = []
    for mode, (part, size) in enumerate(zip(named, shape, strict=True)):
        if isinstance(part, bool) or not isinstance(part, slice | int | np.integer):
            raise TypeError(f"a region holds integers, slices and '...'; mode {mode} got {part!r}")
        if not isinstance(part, slice) and not -size <= part < size:
            raise IndexError(f"index {part} is outside mode {mode}, of size {size}")
        picks.append(range(size)[part if isinstance(part, slice) else operator.index(part)])
    return picks


def _take(backend: Backend, array: Array, axis: int, pick: range | int) -> Array:
    """The indices along one axis, which is kept. Not every back end has negative steps."""
    pick = range(pick, pick + 1) if isinstance(pick, int) else pick or range(0)
    index: Any = slice(pick.start, pick.stop, pick.step)
    if pick.step < 0:
        index = backend.asarray(np.array(pick), np.int64)
    return array[(slice(None),) * axis + (index,)]
