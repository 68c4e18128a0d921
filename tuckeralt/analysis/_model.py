"""A fitted model of labelled data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from . import _layout, _preprocessing
from ._components import leverages, times, unfolded, varimax
from ._labels import labelled, named
from ._plot import draw_factors
from ._transform import scores, transformed
from ._turns import in_turn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A Tucker model of centred, scaled and weighted data. `fit` and `from_dataset` make one.

    Parameters
    ----------
    dataset : xarray.Dataset
        The model's parts, as those two calls assemble them.

    Attributes
    ----------
    core : xarray.DataArray
        A compressed dimension such as "time" becomes "time_component", counted from 1.
    factors : dict of xarray.DataArray
        For each compressed dimension, a matrix over its labels and its components. A label with no
        observed entry has a row of zeros.
    explained_variance : dict of xarray.DataArray
        For each compressed dimension, the share of each component in the sum of squares of the
        observed entries, largest first. They add up to one less the squared relative error.
    relative_error : float
        Of the centred, scaled and weighted data, over the observed entries that are not outliers.
    outliers : xarray.DataArray or None
        True for the entries that a robust fit left out.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset, self._dims = dataset, _layout.dims_in(dataset)
        compressed = _layout.dims_in(dataset, "compressed_dims")
        shown = {name: _layout.for_user(dataset, x) for name, x in dataset.data_vars.items()}
        self.core = shown[_layout.CORE]
        self.factors = {dim: shown[f"factor_{dim}"] for dim in compressed}
        self.explained_variance = {dim: shown[f"explained_variance_{dim}"] for dim in compressed}
        self.relative_error = float(dataset.attrs["relative_error"])
        self.outliers = shown.get(_layout.OUTLIERS)

    def __repr__(self) -> str:
        rank = {dim: factor.shape[1] for dim, factor in self.factors.items()}
        return f"Model(rank={rank}, relative_error={self.relative_error:.6g})"

    @in_turn
    def reconstruct(self, *, fill: bool = False) -> xr.DataArray:
        """Form the approximation, in the data's own units.

        Parameters
        ----------
        fill : bool
            Whether to fill in the points that are never observed too, such as a visit at which
            nothing was measured. By default they stay NaN, as land should in a map of the sea.

        Returns
        -------
        xarray.DataArray
            Holes are filled in. But one whose value the model does not determine always stays NaN,
            and so do an empty slice and an entry of weight zero.
        """
        dataset, (core, factors, _) = self._dataset, _layout.components_in(self._dataset)
        steps = {name: step.variable for name, step in _preprocessing.steps_in(dataset).items()}
        values = _preprocessing.undone(steps, xr.Variable(self._dims, times(core, factors)))
        for dim in self._dims:
            values = values.where(dataset.variables[f"residual_{dim}"].notnull())
        never = [] if fill else [f"never_observed_along_{dim}" for dim in self._dims]
        for name in dataset.data_vars.keys() & {_layout.UNDETERMINED, *never}:
            values = values.where(dataset.variables[name] == 0)
        about = {key.removeprefix("data_"): text for key, text in dataset.attrs.items()}
        attributes = {key: about[key] for key in _layout.KEPT_ATTRIBUTES if key in about}
        coords = dataset.drop_dims([f"{dim}_component" for dim in self.factors]).coords
        array = xr.DataArray(values, coords, name=about.get("name"), attrs=attributes)
        return _layout.for_user(dataset, array)

    @in_turn
    def transform(self, new: Any) -> xr.DataArray:
        """Find the core of new data, after centring, scaling and weighting it as the fit did.

        Parameters
        ----------
        new : xarray.DataArray, array or pandas.Series
            It is matched by its labels, in any order. NaN is missing, and so is a label that it
            lacks. It may have new labels, which are new samples, along a dimension that stayed
            whole or was centred over, and it may have further dimensions.

        Returns
        -------
        xarray.DataArray
            A dimension of new samples stays whole, and so does a part of the one that was centred
            over. If no other dimension has a factor, this holds the `scores` of those samples.
        """
        return transformed(self._dataset, labelled(new, "the new data", self._dims))

    @in_turn
    def scores(self, new: Any, dim: str) -> xr.DataArray:
        """Express each sample of new data in the components of one dimension.

        The scores are the row that the factor of `dim` would have for that sample, by least squares
        on its observed entries. So the data of the fit gives that factor back.

        Parameters
        ----------
        new : xarray.DataArray, array or pandas.Series
            Its slices along `dim` are the samples, whatever their labels. Along the other
            dimensions it is matched by its labels. NaN is missing, and so is a label that it lacks.
        dim : str
            A dimension that has a factor.

        Returns
        -------
        xarray.DataArray
            Over `dim`, any further dimensions of `new`, and the components of `dim`.
        """
        (dim,) = named([dim], self._dims, "dim")
        if dim not in self.factors:
            raise ValueError(f"{dim!r} stayed whole, so it has no components. Call transform")
        return scores(self._dataset, labelled(new, "the new data", self._dims), dim)

    @in_turn
    def slices(self, dim: str) -> pd.DataFrame:
        """Measure how far each slice pulls the model, and how badly the model fits it.

        Parameters
        ----------
        dim : str
            The dimension, such as that of the samples.

        Returns
        -------
        pandas.DataFrame
            By label. `leverage` is the diagonal of the hat matrix of the factor or, for a dimension
            that stayed whole, of the core's unfolding. `residual` is the sum of the squared
            residuals of the observed entries, outliers included. Both are NaN for an empty slice.
        """
        (dim,) = named([dim], self._dims, "dim")
        core, factors, _ = _layout.components_in(self._dataset)
        residual, axis = self._dataset[f"residual_{dim}"], self._dims.index(dim)
        leverage = leverages(factors[axis] if axis in factors else unfolded(core, axis))
        columns = {"leverage": np.where(residual.isnull(), np.nan, leverage), "residual": residual}
        return pd.DataFrame(columns, residual.get_index(dim))

    @in_turn
    def rotate(self, dims: str | Sequence[str] | None = None) -> Model:
        """Rotate factors by varimax, so that each component is large on few labels.

        The core takes the inverse rotation, so the fit is unchanged. The rows are not normalised.

        Parameters
        ----------
        dims : str or sequence of str, optional
            By default, all the dimensions that have a factor.

        Returns
        -------
        Model
            A new model, with its components in order of their variance again.
        """
        if self._dataset.attrs["non_negative"]:
            raise ValueError("a rotation would make the factors of a non-negative model negative")
        components = _layout.components_in(self._dataset)
        for dim in self.factors if dims is None else named(dims, self._dims, "dims"):
            if dim not in self.factors:
                raise ValueError(f"{dim!r} stayed whole, so it has no factor to rotate")
            axis, has_data = self._dims.index(dim), self._dataset[f"residual_{dim}"].notnull()
            components = components.rotated(axis, varimax(components.factors[axis][has_data]))
        return Model(_layout.with_components(self._dataset, components))

    @in_turn
    def plot(self) -> Figure:
        """Draw the leading components of each factor over its labels. It needs the extra `plot`.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each factor. The legend gives the shares of the variance.
        """
        has_data = {dim: self._dataset[f"residual_{dim}"].notnull() for dim in self.factors}
        shown = {dim: factor.where(has_data[dim]) for dim, factor in self.factors.items()}
        figure: Figure = draw_factors(shown, self.explained_variance)
        return figure

    @in_turn
    def to_dataset(self) -> xr.Dataset:
        """Give the whole model as a `Dataset`, for NetCDF or Zarr. `from_dataset` is the inverse.

        Returns
        -------
        xarray.Dataset
            A copy, in a layout that has a version.
        """
        return _layout.stored(self._dataset)


@in_turn
def from_dataset(dataset: xr.Dataset) -> Model:
    """Rebuild a model from what its `to_dataset` gave.

    Parameters
    ----------
    dataset : xarray.Dataset
        It may have been stored and opened again. Its file may be closed afterwards.

    Returns
    -------
    Model
        The same model.

    Raises
    ------
    ValueError
        If it is no model, lacks a part, or has a newer format.

    Examples
    --------
    >>> from tuckeralt.analysis import fit
    >>> from_dataset(fit([[1, 2], [2, 4]], 1).to_dataset()).reconstruct().values.round(6)
    array([[1., 2.],
           [2., 4.]])
    """
    return Model(_layout.restored(dataset))
