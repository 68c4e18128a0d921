"""The methods of a result that compute with its model, and never expand it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from math import ldexp
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tuckeralt_backends import Array

from .._base import models
from .._base.arrays import dtype_of, held, moved, to_host
from .._base.labels import in_order_of
from .._base.linalg import adjoint
from .._base.models import Model
from .._base.tracing import not_compiled
from . import checks, operands
from .checks import Integers, Modes
from .operands import models_of, result_for
from .regions import picks_of, take
from .transforms import multiplied

if TYPE_CHECKING:
    from .result import TuckerResult


class Arithmetic:
    """The part of `TuckerResult` whose cost does not depend on the tensor's entries."""

    __array_ufunc__ = None  # so that NumPy leaves `number * result` to us

    @classmethod
    @not_compiled
    def from_factors(
        cls, core: Array, factors: Sequence[Array], modes: Integers | None = None
    ) -> TuckerResult:
        """Make a result of any core and factors, such as TensorLy's or pyttb's.

        Parameters
        ----------
        core : array
            It decides the back end.
        factors : sequence of arrays
            For each of `modes`, an n × k matrix. Its columns need not be orthonormal.
        modes : int or sequence of int, optional
            The modes that the factors belong to; all by default.

        Returns
        -------
        TuckerResult
            Of the same tensor, with orthonormal factors. Its `relative_error` is NaN.

        Examples
        --------
        >>> from tuckeralt import TuckerResult
        >>> a = TuckerResult.from_factors([[2.0]], [[[3], [4]], [[1], [0], [0]]])
        >>> a.shape, round(a.norm(), 6), round((a + a / 2).sum(0).sum(0), 6)
        ((2, 3), 10.0, 21.0)
        """
        model = operands.given_model(core, factors, modes)
        with model.backend.running():
            return result_for(cast("type[TuckerResult]", cls), model.orthonormal())

    def __add__(self, other: Any) -> TuckerResult:
        return _sum(self, other, 1)

    __radd__ = __add__

    def __sub__(self, other: Any) -> TuckerResult:
        return _sum(self, other, -1)

    def __rsub__(self, other: Any) -> TuckerResult:
        return _sum(-self, other, 1)

    def __neg__(self) -> TuckerResult:
        return _scaled(self, -1.0)

    def __mul__(self, other: Any) -> TuckerResult:
        return _scaled(self, _factor(other))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> TuckerResult:
        if not (divisor := _factor(other)):
            raise ZeroDivisionError("a model cannot be divided by zero")
        return _scaled(self, 1 / divisor)

    @not_compiled
    def norm(self) -> float:
        """Compute the Frobenius norm of the approximation.

        Returns
        -------
        float
            That of a difference ``a - b`` is accurate to the rounding of `a`, however small it is.
        """
        (model,) = models_of([self], "norm")
        with (backend := model.backend).running():
            model, exponent = model.orthonormal().balanced()
            return ldexp(float(backend.to_numpy(backend.squared_norm(model.core))) ** 0.5, exponent)

    @not_compiled
    def inner(self, other: Any) -> float | complex:
        """Compute the inner product with a tensor. This model is conjugated, as in `numpy.vdot`.

        Parameters
        ----------
        other : TuckerResult or array
            Of the same shape. An array may be sparse.

        Returns
        -------
        float or complex
            Complex if either of the two is.
        """
        if isinstance(other, Arithmetic):
            _check_shapes(self, other)
            first, second = models_of([self, other], "inner")
            with first.backend.running():
                value, dtype = models.inner(first, second), first.dtype
        else:
            (model,), other = models_of([self], "inner"), in_order_of(_own(self)._dims, other)
            if (shape := tuple(np.shape(other))) != model.shape:
                raise ValueError(f"the model has shape {model.shape}, and the tensor {shape}")
            with (backend := model.backend).running():
                adjoints = {mode: adjoint(factor) for mode, factor in model.factors.items()}
                core = multiplied(model.core, other, "the tensor", adjoints)
                dtype = backend.dtype(core)
                value = models.entrywise_inner(backend, backend.asarray(model.core, dtype), core)
        return complex(value) if dtype.kind == "c" else value.real

    @not_compiled
    def times(self, matrix: Array, mode: int | str) -> Any:
        """Multiply the model by a matrix along a mode, such as a filter or a derivative.

        Parameters
        ----------
        matrix : array, m × n
            Dense, or one of SciPy's sparse matrices. A vector of n weights gives their weighted
            sum, and drops the mode.
        mode : int or str
            A mode of size n.

        Returns
        -------
        TuckerResult
            Of size m along that mode.
        """
        result = _own(self)
        (axis,), size = checks.modes([mode], len(result.shape), "mode", result._dims), result.shape
        is_sparse = type(matrix).__module__.startswith("scipy.sparse")
        matrix = matrix if is_sparse else held(matrix, "the matrix")[1]
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != size[axis] or not matrix.shape[0]:
            raise ValueError(
                f"the matrix has shape {tuple(matrix.shape)}, but mode {axis} needs "
                f"(m, {size[axis]})"
            )
        if not np.isfinite(matrix.tocoo().data if is_sparse else to_host(matrix)).all():
            raise ValueError("the matrix holds NaN or infinity")
        (model,) = models_of([self], "times", matrix.dtype if is_sparse else dtype_of(matrix))
        backend, dtype, rows = model.backend, model.dtype, matrix.reshape((-1, size[axis]))

        def product(array: Array, at: int) -> Array:
            if not is_sparse:
                return backend.mode_product(array, moved(rows, backend, dtype), at)
            fibres = np.moveaxis(backend.to_numpy(array), at, 0)
            out = (rows @ fibres.reshape(len(fibres), -1)).reshape(-1, *fibres.shape[1:])
            return backend.asarray(np.moveaxis(out, 0, at), dtype)

        return _changed(result, model, "times", {axis: product}, [axis] * (matrix.ndim == 1))

    @not_compiled
    def sum(self, mode: Modes | None = None) -> Any:
        """Add the model up over one mode or several.

        Parameters
        ----------
        mode : int, str or a sequence of them, optional
            The modes to sum over; all by default.

        Returns
        -------
        TuckerResult or number
            Without those modes, so that the later ones move down. A number if none is left.
        """
        return _summed(_own(self), mode, "sum")

    @not_compiled
    def mean(self, mode: Modes | None = None) -> Any:
        """Average the model over one mode or several.

        Parameters
        ----------
        mode : int, str or a sequence of them, optional
            The modes to average over; all by default.

        Returns
        -------
        TuckerResult or number
            Without those modes, so that the later ones move down. A number if none is left.
        """
        return _summed(_own(self), mode, "mean")

    @not_compiled
    def select(self, region: Any) -> Any:
        """Take a part of the model, as a model. `to_tensor(region)` gives its entries.

        Parameters
        ----------
        region : tuple of integers, slices and ...
            A basic NumPy index, such as `np.s_[:10, :, 5]`. One of its modes may have a list of
            indices or a mask instead, and stays in its place.

        Returns
        -------
        TuckerResult or number
            An integer drops its mode. A number if no mode is left.
        """
        (model,) = models_of([self], "select")
        picks = dict(enumerate(picks_of(region, model.shape)))
        changes = {m: partial(take, model.backend, pick=pick) for m, pick in picks.items()}
        dropped = [mode for mode, pick in picks.items() if isinstance(pick, int)]
        return _changed(_own(self), model, "select", changes, dropped)


def _own(value: Arithmetic) -> TuckerResult:
    return cast("TuckerResult", value)


def _check_shapes(first: Any, second: Any) -> None:
    operands.common_dims([first, second])
    if first.shape != second.shape:
        raise ValueError(f"the models have different shapes, {first.shape} and {second.shape}")


def _factor(value: Any) -> float | complex:
    if (scalar := operands.number(value)) is None:
        raise TypeError(
            f"a model is scaled by a number; got {type(value).__name__}. For a matrix, call "
            "times(). For a product entry by entry, form the entries with to_tensor()"
        )
    return scalar


@not_compiled
def _scaled(result: Any, scalar: float | complex) -> TuckerResult:
    (model,) = models_of([result], "scaling", scalar)
    if result.non_negative:
        with model.backend.running():
            result = result_for(
                type(result), model.orthonormal(), result._dims, result.relative_error
            )
        return _scaled(result, scalar)
    error = operands.known_error(result) if scalar else 0.0
    objective = [abs(scalar) * abs(scalar) * value for value in result.history.objective]
    history = type(result.history)(objective, [*result.history.kkt], [*result.history.seconds])
    if dtype_of(result.core) != model.dtype:
        operands.refuse_gradients([result], "scaling by a complex number")
        result = result._with(core=model.core, factors=list(model.factors.values()))
    with (backend := model.backend).running():
        if abs(scalar) * float(to_host(backend.peak(model.core))) > float(
            np.finfo(model.dtype).max
        ):
            raise ValueError(f"the core times {scalar} is too large for {model.dtype}")
        core = result.core * scalar
    fields = {"relative_error": error, "history": history, "_limits": None, "_file_bytes": None}
    return _own(result._with(core=core, **fields))


@not_compiled
def _sum(result: Any, other: Any, sign: int) -> TuckerResult:
    if isinstance(other, Arithmetic):
        _check_shapes(result, other)
        first, second = models_of(both := [result, other], "a sum")
    elif (scalar := operands.number(other)) is None:
        raise TypeError(
            f"a model is added to a model or a number; got {type(other).__name__}. Decompose that "
            "first, or form the model's entries with to_tensor()"
        )
    elif not scalar:  # as `sum` begins with
        return _scaled(result, 1.0)
    else:
        (first,) = models_of(both := [result], "a sum", scalar)
        ones = {mode: np.ones((factor.shape[0], 1)) for mode, factor in first.factors.items()}
        core = np.full([1 if m in ones else n for m, n in enumerate(first.shape)], scalar)
        second = Model(held(core)[0], core, ones).on(first.backend, first.dtype)
    operands.refuse_gradients(both, "a sum")
    with first.backend.running():
        model = models.total(first, second._replace(core=second.core * sign))
        return result_for(type(result), model, operands.common_dims(both))


def _summed(result: TuckerResult, mode: Any, what: str) -> Any:
    (model,) = models_of([result], what)
    backend, axes = model.backend, checks.modes(mode, len(model.shape), "mode", result._dims)

    def added(array: Array, axis: int) -> Array:
        size = array.shape[axis]
        weights = np.full((1, size), 1 / size if what == "mean" else 1.0)
        return backend.mode_product(array, backend.asarray(weights, model.dtype), axis)

    return _changed(result, model, what, dict.fromkeys(axes, added), axes)


def _changed(
    result: TuckerResult,
    model: Model,
    what: str,
    changes: dict[int, Any],
    dropped: Collection[int],
) -> Any:
    """The result after `Model.along` for each of these modes, and without the `dropped` ones."""
    operands.refuse_gradients([result], what)
    with model.backend.running():
        for mode, change in changes.items():
            model = model.along(mode, change)
        model = model.squeezed(dropped)
        if not model.core.ndim:
            return model.backend.to_numpy(model.core).item()
        dims = tuple(dim for mode, dim in enumerate(result._dims) if mode not in dropped)
        return result_for(type(result), model.orthonormal(), dims)
