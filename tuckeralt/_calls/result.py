"""What every decomposition returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.arrays import dtype_of, held, to_host
from .._base.coordinates import checked_coords
from .._base.entries import Sampler
from .._base.labels import Dims, both_in_order_of, in_order_of
from .._base.linalg import Factors, multiply
from .._base.tracing import not_compiled
from .._saving import saved
from .alignment import aligned_fields
from .arithmetic import Arithmetic
from .moving import arrays_on
from .pytrees import Pytree
from .regions import region_indices, take
from .transforms import multiplied, projected


@dataclass(frozen=True)
class History:
    """The course of a run. Each list holds one float for each sweep.

    Attributes
    ----------
    objective : list of float
        The squared norm of the tensor, less the squared error and any penalty, after the sweep.
        For an ordinary decomposition that is ‖core‖².
    kkt : list of float
        An estimate of `kkt_residual`, taken during the sweep. For a non-negative model it is the
        relative projected gradient.
    seconds : list of float
        How long the sweep took.
    """

    objective: list[float]
    kkt: list[float]
    seconds: list[float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TuckerResult(Arithmetic, Pytree):
    """A Tucker decomposition: a core, and a factor for each compressed mode.

    The approximation B̂ of the tensor B is the core times each factor along its mode. A result
    unpacks as ``core, factors``, and is a pytree of those for JAX.

    Results of one shape can be added and subtracted, and a number can be added to one, or multiply
    or divide it. That gives a result again, exactly, and never forms the approximation.

    If it was packed with `max_error` or with missing entries, then `to_tensor` and `at` also apply
    its corrections, and give NaN where an entry is missing. If integers were packed, those two
    clip the values to their range. Everything else uses the core and the factors alone.

    Attributes
    ----------
    core : array
        Along each of `modes` its size is the rank, and along the others the tensor's.
    factors : list of arrays
        For each of `modes`, an n × k matrix. Its columns are orthonormal, unless `non_negative`.
    modes : tuple of int
        The modes that are compressed, counted from 0.
    relative_error : float
        ‖B − B̂‖ / ‖B‖, over the observed entries. NaN where B is not known, as for a sum.
    converged : bool
        Whether the stopping rule was met.
    passes : int
        How many times the sweeps read the whole input.
    history : History
        The objective, the residual and the time of each sweep.
    non_negative : bool
        Whether the core and the factors were constrained to have no negative entry.

    Examples
    --------
    >>> import numpy as np, tuckeralt as ta
    >>> result = ta.tucker(np.arange(24.0).reshape(2, 3, 4), 2)
    >>> result.to_tensor(np.s_[1, 2]).round(6), result.at([[1], [2], [3]]).round(6)
    (array([20., 21., 22., 23.]), array([23.]))
    """

    core: Array
    factors: list[Array]
    modes: tuple[int, ...]
    relative_error: float
    converged: bool
    passes: int
    history: History
    non_negative: bool = False
    _updates: list[Any] = field(default_factory=list, init=False)  # during a callback only
    _corrected: CorrectedModel | None = field(default=None, init=False)
    _file_bytes: int | None = field(default=None, init=False)  # if it was read from a file
    _limits: tuple[float, float] | None = field(default=None, init=False)  # of packed integers
    _dims: Dims = field(default=(), init=False)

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
        """How many sweeps were run."""
        return len(self.history.objective)

    @property
    def compression_ratio(self) -> float:
        """The number of entries in the tensor, divided by that in the core and the factors.

        It is not a ratio of bytes, since the tensor's entries may take fewer bytes than the core's.
        """
        return float(prod(self.shape) / sum(prod(a.shape) for a in [self.core, *self.factors]))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    def __getitem__(self, index: int) -> Any:
        if isinstance(index, slice) or (hasattr(index, "__index__") and -2 <= index < 2):
            return (self.core, self.factors)[index]
        raise (IndexError if hasattr(index, "__index__") else TypeError)(
            "a result is indexed only as the pair (core, factors). For the entries of a region, "
            "call result.to_tensor(np.s_[:, 3, 4]), and for a model of it, result.select(...)"
        )

    def __repr__(self) -> str:
        return (
            f"TuckerResult(shape={self.shape}, rank={self.rank}, modes={self.modes}, "
            f"relative_error={self.relative_error:.6g}, "
            f"compression_ratio={self.compression_ratio:.4g}, "
            f"converged={self.converged}, sweeps={self.sweeps}"
            f"{', non_negative=True' * self.non_negative})"
        )

    @not_compiled
    def to_tensor(self, region: Any = None) -> Array:
        """Form the approximation, or a region of it at the cost of that region alone.

        Parameters
        ----------
        region : tuple of integers, slices and ..., optional
            A basic NumPy index, such as `np.s_[:10, :, 5]`. By default, the whole tensor.

        Returns
        -------
        array
            In the core's dtype, and on its back end.
        """
        backend, core, rows = self._backend, self.core, Factors()
        picks = region_indices(region, self.shape)
        if self._corrected:
            model, corrections = self._corrected
            return self._rounded(corrections.on_region(model.to_tensor(region), picks, self.shape))
        with backend.running():
            for mode, pick in enumerate(picks):
                if mode in self.modes:
                    rows[mode] = take(backend, self._by_mode[mode], 0, pick)
                else:
                    core = take(backend, core, mode, pick)
            out = backend.contiguous(multiply(backend, core, rows))
            sides = tuple(len(pick) for pick in picks if isinstance(pick, range))
            return self._clipped(out.reshape(sides))

    @not_compiled
    def at(self, coords: Array) -> Array:
        """Evaluate the approximation at some entries, at the cost of those alone.

        Parameters
        ----------
        coords : array of int, shape (order, count)
            Each column is the index of one entry, counted from 0.

        Returns
        -------
        array
            One value for each column.
        """
        backend, places = self._backend, checked_coords(coords, self.shape)
        if self._corrected:
            model, corrections = self._corrected
            return self._rounded(corrections.at(model.at(places), places, self.shape))
        with backend.running():
            if not places.size:
                return backend.zeros((0,), backend.dtype(self.core))
            sampler = Sampler(backend, places, self.shape)
            return self._clipped(sampler.values(self.core, self._by_mode))

    @not_compiled
    def transform(self, tensor: Array, mask: Array | None = None) -> Array:
        """Project new data on the factors: multiply it by each one's conjugate transpose.

        Parameters
        ----------
        tensor : array
            Dense or sparse. Modes that have no factor may have any length. If it and the fitted
            tensor are xarray's, their dimensions are matched by name.
        mask : array of bool, optional
            True where an entry is observed. The core is then fitted to those entries, by least
            squares. A NumPy masked array brings its own mask.

        Returns
        -------
        array
            The core of the new data. Its size along each of `modes` is the rank.

        Raises
        ------
        ValueError
            If the result is non-negative, since its factors are then not orthonormal.
        """
        self._need_orthonormal(
            "transform cannot project on them. For new data's core, call "
            "non_negative_tucker(new, result.rank, init=result, fixed=result.modes)"
        )
        return projected(self.core, *both_in_order_of(self._dims, tensor, mask), self._by_mode)

    @not_compiled
    def inverse_transform(self, core: Array) -> Array:
        """Form the data that a core stands for: multiply it by each factor.

        Parameters
        ----------
        core : array
            Such as `transform` gives. Modes that have no factor may have any length.

        Returns
        -------
        array
            Its size along each of `modes` is the tensor's.
        """
        return multiplied(self.core, in_order_of(self._dims, core), "the core", self._by_mode)

    @not_compiled
    def to(
        self, backend: str | Backend | None = None, device: Any = None, dtype: Any = None
    ) -> Self:
        """Move the core and the factors to another back end, device or precision.

        Parameters
        ----------
        backend, device, dtype : optional
            As for `tucker`. What is not given stays as it is.

        Returns
        -------
        TuckerResult
            Its other fields are the same, but a lower precision adds its rounding to the error. It
            shares the arrays that need not change, and within PyTorch it keeps their gradients.
        """
        return self._with(**arrays_on(self, backend, device, dtype))

    @not_compiled
    def aligned_to(self, previous: TuckerResult) -> Self:
        """Rotate each factor as near as it can be to another result's, and the core back.

        From one call to the next, the columns of a result may flip or swap. This undoes that, so
        that the cores of a series can be compared entry by entry.

        Parameters
        ----------
        previous : TuckerResult
            With factors of the same modes, sizes and ranks.

        Returns
        -------
        TuckerResult
            The same model. Its columns are no longer ordered by their weight.
        """
        return self._with(**aligned_fields(self, previous))

    @not_compiled
    def to_tensorly(self) -> Any:
        """Convert the core and the factors for TensorLy's current back end.

        Returns
        -------
        tensorly.tucker_tensor.TuckerTensor
            Modes that are not compressed get identity factors.
        """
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

    @not_compiled
    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole result as an .npz file, atomically. `load` reads it.

        Parameters
        ----------
        path : str or path
            The file to write. No suffix is added.

        Raises
        ------
        ValueError
            If the result has corrections or missing entries, which only a packed file holds.
        """
        if self._corrected:
            raise ValueError(
                "this result was packed with max_error or with missing entries, and an .npz file "
                "would lose its corrections and its mask. Keep or copy the packed file. For the "
                "model alone, store its core and factors."
            )
        dtype = np.result_type(*map(dtype_of, [self.core, *self.factors]))
        core, *factors = (to_host(a).astype(dtype, copy=False) for a in [self.core, *self.factors])
        saved.write(
            path,
            saved.Record(
                core,
                factors,
                tuple(mode % max(core.ndim, 1) if mode < 0 else mode for mode in self.modes),
                self.relative_error,
                self.converged,
                self.passes,
                vars(self.history),
                self.non_negative,
                limits=self._limits,
                dims=self._dims,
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

    def _rounded(self, values: Any) -> Array:
        """Values in double precision on the host, in this result's dtype and on its back end."""
        backend = self._backend
        dtype = backend.dtype(self.core)
        with np.errstate(over="ignore"):
            rounded = values.astype(dtype, copy=False)
        return self._clipped(backend.asarray(rounded, dtype))

    def _clipped(self, values: Array) -> Array:
        """Within the range of the integers that were packed."""
        if self._limits is None:
            return values
        backend = self._backend
        least, most = (backend.asarray(np.array(x), backend.dtype(values)) for x in self._limits)
        with backend.running():
            return backend.where(values < least, least, backend.where(values > most, most, values))


class CorrectedModel(NamedTuple):
    """What gives the values of a result that was packed with corrections or missing entries."""

    model: TuckerResult
    """In double precision on the host, so that the bound does not depend on the back end."""
    corrections: Any
    """Those of the packed file, which add themselves to a region or to listed entries."""
