"""The call `fit`."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import non_negative_tucker, tucker
from .._base.warn import warn, withholding
from .._calls.checks import is_auto
from . import _decomposing, _holes, _layout, _preprocessing
from ._components import Components, times
from ._labels import labelled, named, ranks_by_name
from ._model import Model
from ._turns import in_turn

OF_ALL_HOLES = re.compile("the model is not determined|too few ")
OWN_OPTIONS = "mask", "init", "fixed", "memory"


@in_turn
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
        the variance by area, give ``np.sqrt(np.cos(np.deg2rad(lat)).clip(0))``. An entry of weight
        zero is left out.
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
    array = _preprocessing.counted(labelled(data), weights)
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
        extras[_layout.OUTLIERS] = outliers = _decomposing.outliers(
            array, rank, center, scale, weights, options
        )
        array = array.where(~outliers)
        options.pop("threshold", None)
    steps = _preprocessing.steps_for(array, center, scale, weights)
    method = partial(non_negative_tucker if non_negative else tucker, **options)
    fitted = partial(_decomposing.fitted, method, dims, rank)
    if is_auto(rank):
        fitted = partial(_decomposing.fitted_above_noise, method, dims, steps)
    steps = _preprocessing.with_fitted_mean(steps, array, centred, fitted)
    values = _preprocessing.applied(steps, array.variable)
    if not (energy := np.nansum(abs(values) ** 2)):
        raise ValueError(f"data is {'constant' if centred else 'zero'}, so there is nothing to fit")
    with withholding() as warnings:
        core, factors = fitted(values)
    seen, model = ~np.isnan(values), times(core, factors)
    holes, has_land = _holes.described(everything, values, steps, centred, (core, factors), model)
    for message, category in warnings:
        if not (has_land and OF_ALL_HOLES.match(message)):
            warn(message, category)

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
    compressed = [dims[axis] for axis in factors]
    dataset = _layout.with_coords({**steps, **extras, **holes}, array, compressed)
    dataset.attrs |= {
        _layout.MARK: _layout.VERSION,
        "dims": json.dumps(dims),
        "compressed_dims": json.dumps(compressed),
        "centred_dims": json.dumps(centred),
        "relative_error": float(np.sqrt(squares[seen].sum() / energy)),
        "non_negative": int(non_negative),
    }
    about = {key: array.attrs.get(key) for key in _layout.KEPT_ATTRIBUTES} | {"name": array.name}
    dataset.attrs |= {f"data_{key}": str(text) for key, text in about.items() if text is not None}
    dataset = _layout.with_components(dataset, components)
    return Model(dataset.assign_attrs(variables=json.dumps(list(dataset.data_vars))))
