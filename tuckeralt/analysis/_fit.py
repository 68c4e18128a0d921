"""The call `fit`."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
import xarray as xr

from tuckeralt_backends import owner

from .. import TuckerResult, non_negative_tucker, robust_tucker, tucker
from .._base.tracing import not_compiled
from . import _layout, _preprocessing
from ._components import Components, times
from ._labels import labelled, named, ranks_by_name
from ._model import Model

CHANCE = 0.01  # empty fibres that scattered holes may be expected to leave
OWN_OPTIONS = "mask", "init", "fixed", "memory"
ROBUST_OPTIONS = "threshold", "modes", "seed", "backend", "device", "dtype"


@not_compiled
def fit(
    data: Any,
    rank: Any = None,
    *,
    center: str | Sequence[str] | None = None,
    scale: str | Sequence[str] | None = None,
    weights: xr.DataArray | None = None,
    robust: bool = False,
    non_negative: bool = False,
    **options: Any,
) -> Model:
    """Fit a Tucker model to labelled data.

    The model is that of weights · (data − mean) / deviation, in double precision.

    Parameters
    ----------
    data : xarray.DataArray, array, or pandas.Series with a MultiIndex
        NaN is missing, and so is a combination of labels that a Series does not list. The
        dimensions of a plain array are named dim_0, dim_1, and so on.
    rank : dict, sequence of int, int or "auto"
        As for `tuckeralt.tucker`. A dict goes by name, and what it leaves out stays whole.
    center : str or sequence of str, optional
        The dimensions over which the mean is taken. With "time", each point loses its own mean.
    scale : str or sequence of str, optional
        The dimensions over which the standard deviation of the centred data is taken.
    weights : xarray.DataArray, optional
        It is matched to the data by its labels, broadcasts against it, and multiplies it. To weight
        the variance by area, give the square root of the cosine of the latitude.
    robust : bool
        Whether to leave out the entries that `tuckeralt.robust_tucker` finds to be gross errors.
    non_negative : bool
        Whether the core and the factors must have no negative entry.
    **options
        For the decomposition: such as `error` in place of `rank`, `restarts`, `tol` or `device`.
        With `error` or "auto", `modes` names the only dimensions to compress.

    Returns
    -------
    Model
        Its arrays are on the host.

    Raises
    ------
    ValueError
        For an unknown dimension, a duplicate label, or a slice of zero variance under `scale`.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> waves = np.sin(np.arange(24.0))[:, None, None] * np.arange(1, 13).reshape(3, 4)
    >>> model = fit(xr.DataArray(280 + waves, dims=("time", "y", "x")), 2, center="time")
    >>> model.explained_variance["time"].values.round(6) + 0
    array([1., 0.])
    """
    if own := [name for name in OWN_OPTIONS if name in options]:
        raise TypeError(f"fit takes no {own[0]}. NaN marks what is missing, and rank goes by name")
    array = labelled(data)
    dims, centred = list(map(str, array.dims)), named(center, array.dims, "center")
    if non_negative and centred:
        raise ValueError("centred data has negative entries, so non_negative takes no center")
    rank = by_name if (by_name := ranks_by_name(rank, dims, "rank")) is not None else rank
    if options.get("modes") is not None:
        if by_name is not None:
            raise TypeError("rank already says which dimensions to compress, so leave modes out")
        options["modes"] = sorted(map(dims.index, named(options["modes"], dims, "modes")))
    extras, everything = {}, array
    if robust:
        extras[_layout.OUTLIERS] = outliers = _outliers(
            array, rank, center, scale, weights, options
        )
        array = array.where(~outliers)
        options.pop("threshold", None)
    steps = _preprocessing.steps_for(array, center, scale, weights)
    method = partial(non_negative_tucker if non_negative else tucker, **options)
    fitted = partial(_fitted, method, dims, rank)
    steps = _preprocessing.with_fitted_mean(steps, array, centred, fitted)
    values = _preprocessing.applied(steps, array.variable)
    if not (energy := np.nansum(abs(values) ** 2)):
        raise ValueError(f"data is {'constant' if centred else 'zero'}, so there is nothing to fit")
    seen, missing = ~np.isnan(values), everything.variable.isnull()
    never = _never_observed(missing, centred)
    with warnings.catch_warnings():
        if not (missing & ~reduce(or_, never.values(), False)).any():  # no hole is ever filled in
            warnings.filterwarnings("ignore", "the model is not determined|too few .* in slice")
        core, factors = fitted(values)

    model = times(core, factors)
    adjoints = {axis: factor.conj().T for axis, factor in factors.items()}
    components = Components(core, factors, times(model * seen, adjoints) / energy)
    for axis, factor in factors.items():
        # The order and the basis of the components must not depend on the guesses in the holes.
        basis = np.linalg.eigh(components.overlaps(axis))[1]
        components = components.rotated(axis, np.eye(factor.shape[1]) if non_negative else basis)

    squares = abs(_preprocessing.applied(steps, everything.variable) - model) ** 2
    for dim in dims:
        others = [other for other in dims if other != dim]
        extras[f"residual_{dim}"] = xr.Variable(dims, squares).sum(others, min_count=1)
    extras |= never
    dataset = xr.Dataset({**steps, **extras}, array.coords.to_dataset().copy(deep=True).coords)
    dataset.attrs = {
        _layout.MARK: _layout.VERSION,
        "dims": json.dumps(dims),
        "compressed_dims": json.dumps([dims[axis] for axis in factors]),
        "centred_dims": json.dumps(centred),
        "relative_error": float(np.sqrt(squares[seen].sum() / energy)),
        "non_negative": int(non_negative),
    }
    about = {key: array.attrs.get(key) for key in _layout.KEPT_ATTRIBUTES} | {"name": array.name}
    dataset.attrs |= {f"data_{key}": str(text) for key, text in about.items() if text is not None}
    dataset = _layout.with_components(dataset, components)
    return Model(dataset.assign_attrs(variables=json.dumps(list(dataset.data_vars))))


def _fitted(
    method: Callable[..., TuckerResult], dims: list[str], rank: Any, values: Any
) -> tuple[Any, dict[int, Any]]:
    part, places, arguments = _without_empty_slices(values, dims, rank)
    return _on_host(method(part, **arguments), places, values.shape)


def _outliers(
    array: xr.DataArray, rank: Any, center: Any, scale: Any, weights: Any, options: dict[str, Any]
) -> xr.Variable:
    """They would spoil a mean, so the search for them centres by the median."""
    if rank is None or isinstance(rank, str):
        raise ValueError("robust needs a rank in numbers, since outliers would pass for components")
    steps = _preprocessing.steps_for(array, center, scale, weights, by_median=True)
    values = _preprocessing.applied(steps, array.variable)
    part, places, arguments = _without_empty_slices(values, list(map(str, array.dims)), rank)
    chosen = {name: options[name] for name in ROBUST_OPTIONS if name in options}
    outliers = np.zeros(values.shape, bool)
    outliers[np.ix_(*places)] = _to_numpy(robust_tucker(part, **arguments, **chosen)[1])
    return xr.Variable(array.dims, outliers)


def _without_empty_slices(
    values: Any, dims: list[str], rank: Any
) -> tuple[Any, list[Any], dict[str, Any]]:
    """The slices that have an observed entry, their indices, and the arguments of their fit."""
    places = occupied(values)
    if isinstance(rank, dict):
        for dim, count in rank.items():
            if isinstance(count, str):
                raise TypeError(
                    f"the rank of {dim!r} must be a number. For some dimensions only, pass "
                    f'rank="auto" with modes={list(rank)}'
                )
            if isinstance(count, int | np.integer) and count > (
                size := len(places[dims.index(dim)])
            ):
                raise ValueError(
                    f"the rank of {dim!r} is {count}, but it has only {size} labels with data"
                )
        rank = {dims.index(dim): count for dim, count in rank.items()}
    seen = ~np.isnan(part := values[np.ix_(*places)])
    return part, places, {"rank": rank, "mask": None if seen.all() else seen}


def occupied(values: Any) -> list[Any]:
    """Along each axis, the indices of the slices that have an observed entry."""
    seen, axes = ~np.isnan(values), set(range(values.ndim))
    return [np.flatnonzero(seen.any(tuple(axes - {axis}))) for axis in range(values.ndim)]


def _on_host(
    result: TuckerResult, places: list[Any], shape: tuple[int, ...]
) -> tuple[Any, dict[int, Any]]:
    """The core and the factors, with zeros for the slices that were left out."""

    def padded(array: Any, axis: int, mode: int) -> Any:
        sizes = (*array.shape[:axis], shape[mode], *array.shape[axis + 1 :])
        whole = np.zeros(sizes, np.result_type(array, float))
        whole[(slice(None),) * axis + (places[mode],)] = array
        return whole

    core, pairs = _to_numpy(result.core), zip(result.modes, result.factors, strict=True)
    for mode in set(range(len(shape))) - set(result.modes):
        core = padded(core, mode, mode)
    return core, {mode: padded(_to_numpy(factor), 0, mode) for mode, factor in pairs}


def _to_numpy(array: Any) -> Any:
    holder = owner(array)
    assert holder
    return holder.to_numpy(array)


def _never_observed(missing: xr.Variable, centred: list[str]) -> dict[str, Any]:
    """The points that are never observed, such as land.

    Such a point is a fibre with no observed entry, along a dimension that is too long for scattered
    holes to empty one. That is a centred dimension or else the one whose empty fibres hold most.
    """
    share, sizes = float(missing.mean()), missing.sizes
    long = [str(dim) for dim, n in sizes.items() if share**n * missing.size / n < CHANCE]
    empty = {dim: missing.all([dim]) for dim in long}
    dims = centred or sorted(long, key=lambda dim: -float(empty[dim].mean()))[:1]
    return {f"never_observed_along_{d}": empty[d] for d in dims if d in long and empty[d].any()}
