"""Figures of a decomposition. They need matplotlib: the extra tuckeralt[plot].

Each function returns its `Figure`, and leaves pyplot's state alone. To draw in a figure of your
own, pass its axes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tuckeralt_backends import Array

from ._base.arrays import to_host
from ._base.coordinates import as_sparse
from ._base.extras import require
from ._base.labels import in_order_of
from ._base.tracing import not_compiled
from ._calls.result import TuckerResult
from ._inspection import views
from ._inspection.filling import filled_by_signal
from .diagnostics import singular_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["convergence", "factors", "spectra", "summary"]

Runs = TuckerResult | Sequence[TuckerResult] | Mapping[str, TuckerResult]
FEWEST_SWEEPS = 3  # that make a curve
SHOWN_COLUMNS = 10  # there are no more colours
_PANEL = 4.2, 3.3  # inches


@not_compiled
def convergence(runs: Runs, axes: Any = None) -> Figure:
    """Draw the KKT residual and the relative error after each sweep, on two axes.

    Parameters
    ----------
    runs : TuckerResult, list of them, or dict of them by label
        One curve is drawn for each.
    axes : pair of matplotlib axes, optional
        Where to draw the residual and the error. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    if isinstance(runs, TuckerResult):
        runs = {"": runs}
    elif not isinstance(runs, Mapping):
        runs = {f"run {number}": run for number, run in enumerate(runs, 1)}
    residual, error = _grid(1, 2)[0] if axes is None else axes
    for label, run in runs.items():
        style = {"label": label, "marker": "." if _checked(run).sweeps < 40 else None}
        sweeps = np.arange(1, run.sweeps + 1)
        residual.plot(sweeps, _positive(run.history.kkt), **style)
        error.plot(sweeps, views.errors_by_sweep(run), **style)
    _logarithmic(residual)
    _plain_or_logarithmic(error)
    signed = not all(run.non_negative for run in runs.values())
    for panel, title in (
        (residual, "KKT residual" if signed else "projected gradient"),
        (error, "relative error"),
    ):
        _label(panel, title, "sweep")
        if not any(run.sweeps for run in runs.values()):
            panel.text(0.5, 0.5, "no sweeps", ha="center", transform=panel.transAxes)
    if any(runs):
        residual.legend()
    return _figure_of(residual)


@not_compiled
def spectra(data: Array | TuckerResult, axes: Any = None, *, mask: Array | None = None) -> Figure:
    """Draw the singular values of each mode's unfolding, on a logarithmic scale.

    Parameters
    ----------
    data : array or TuckerResult
        Of a result, the values are those of its model. Of a sparse tensor, the largest are drawn.
    axes : matplotlib axes, optional
        Where to draw. By default a new figure is made.
    mask : array of bool, optional
        True where an entry of the tensor is observed, as for `diagnostics.singular_values`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    panel = _grid(1, 1)[0, 0] if axes is None else axes
    is_result = isinstance(data, TuckerResult)
    if is_result:
        core = views.orthonormal_core(data)
        series = {
            m: singular_values(core if core.ndim > 1 else core[:, None], m) for m in data.modes
        }
    elif mask is None and (sparse := as_sparse(data)):
        series = {mode: views.leading_values(sparse, mode) for mode in range(sparse.ndim)}
    else:
        whole = filled_by_signal(data, mask)
        series = {mode: singular_values(whole, mode) for mode in range(len(np.shape(data)))}
    for mode, values in series.items():
        marker = "." if len(values) < 60 else None
        panel.plot(
            np.arange(1, len(values) + 1), _positive(values), marker=marker, label=f"mode {mode}"
        )
    _logarithmic(panel)
    whose = (" of the model" if data.non_negative else " of the core") if is_result else ""
    _label(panel, f"singular values{whose}", "index")
    panel.legend()
    return _figure_of(panel)


@not_compiled
def factors(result: TuckerResult, axes: Any = None) -> Figure:
    """Draw the first ten columns of each factor, or their moduli if they are complex.

    Parameters
    ----------
    result : TuckerResult
        The decomposition.
    axes : sequence of matplotlib axes, optional
        One for each factor. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    count = len(_checked(result).modes)
    panels = _grid(1, count)[0] if axes is None else np.ravel(axes)
    for panel, mode, factor in zip(panels, result.modes, result.factors, strict=True):
        _columns(panel, mode, factor)
    widest = max(panels, key=lambda panel: len(panel.lines))
    widest.legend(widest.lines, range(1, len(widest.lines) + 1), ncols=2, fontsize="x-small")
    return _figure_of(panels[0])


@not_compiled
def summary(result: TuckerResult, tensor: Array | None = None) -> Figure:
    """Draw the convergence, the spectra and, given the tensor, a slice beside its approximation.

    A run of one or two sweeps shows instead what lower ranks would cost, and the first columns of
    its last factor. A non-negative result also shows all its factors. The title gives the
    result's size in bytes, which is that of its file if it was loaded or packed.

    Parameters
    ----------
    result : TuckerResult
        The decomposition.
    tensor : array, optional
        The original. The slice lies along its first two modes, in the middle of the others, and
        only that slice is read. The title then compares the two sizes.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import numpy as np, tuckeralt as ta
    >>> tensor = np.ones((20, 20, 20), np.uint8)
    >>> summary(ta.tucker(tensor, 1), tensor).get_suptitle().split(", ")[-2:]
    ['488 bytes', '16.4 times smaller than the tensor']
    """
    tensor = in_order_of(_checked(result)._dims, tensor)
    if tensor is not None and tuple(tensor.shape) != result.shape:
        raise ValueError(f"the tensor has shape {tuple(tensor.shape)}, the result {result.shape}")
    panels = _grid(1 + (tensor is not None) + result.non_negative, 3)
    if result.sweeps >= FEWEST_SWEEPS or result.non_negative:
        convergence(result, panels[0, :2])
    else:
        _lower_ranks(result, panels[0, 0])
        _columns(panels[0, 1], result.modes[-1], result.factors[-1], 3)
    figure = spectra(result, panels[0, 2])
    figure.suptitle(_title(result, tensor))
    if result.non_negative:
        factors(result, _divided(panels[-1], len(result.modes)))
    if tensor is not None:
        sparse = as_sparse(tensor)
        _show(
            *(views.sparse_slice(result, sparse) if sparse else views.dense_slice(result, tensor)),
            panels[1],
        )
    return figure


def _checked(result: Any) -> TuckerResult:
    if not isinstance(result, TuckerResult):
        raise TypeError(f"the first argument must be a TuckerResult, not {type(result).__name__}")
    return result


def _title(result: TuckerResult, tensor: Array | None) -> str:
    stored = views.stored_bytes(result)
    title = (
        f"{' × '.join(map(str, result.shape))} at rank {result.rank}: "
        + f"error {result.relative_error:.3g}, " * (not np.isnan(result.relative_error))
        + f"{stored:,} bytes"
    )
    if tensor is None:  # a result does not record how wide the tensor's entries were
        return title
    return f"{title}, {views.size_in_words(views.tensor_bytes(tensor), stored)} than the tensor"


def _show(original: Any, model: Any, index: list[str], panels: Any) -> None:
    shown, where = [mode for mode, part in enumerate(index) if part == ":"], ", ".join(index)
    images = {"original": original, "approximation": model, "difference": original - model}
    if np.iscomplexobj(model):
        images = {f"|{name}|": abs(image) for name, image in images.items()}
    both = np.ma.masked_invalid(np.array(list(images.values())[:2], float))
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        limits: dict[str, Any] = {"vmin": both.min(), "vmax": both.max()}
        if "difference" in name:
            largest = np.ma.masked_invalid(abs(image)).max()
            signed = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
            limits = {"cmap": "magma"} if np.iscomplexobj(model) else signed
        panel.figure.colorbar(panel.imshow(image.astype(float), aspect="auto", **limits), ax=panel)
        panel.set(title=f"{name} [{where}]", xlabel=f"mode {shown[1]}", ylabel=f"mode {shown[0]}")


def _grid(rows: int, columns: int) -> Any:
    size = _PANEL[0] * columns, _PANEL[1] * rows
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False)


def _divided(row: Any, count: int) -> Any:
    """The last row of a grid, with `count` panels instead of its own."""
    figure, place = row[0].figure, row[0].get_gridspec()[-1, :].subgridspec(1, count)
    for panel in row:
        panel.remove()
    return [figure.add_subplot(part) for part in place]


def _figure_of(panel: Any) -> Figure:
    figure: Figure = panel.figure
    return figure


def _positive(values: Any) -> Any:
    return np.where(np.asarray(values) > 0, values, np.nan)


def _logarithmic(panel: Any) -> None:
    if any(np.isfinite(line.get_ydata()).any() for line in panel.lines):
        panel.set_yscale("log")


def _plain_or_logarithmic(panel: Any) -> None:
    """Ticks that give the values in full, however little they differ."""
    values = np.concatenate([[], *(line.get_ydata() for line in panel.lines)])
    if (values := values[values > 0]).size and values.max() > 10 * values.min():
        panel.set_yscale("log")
    else:
        panel.ticklabel_format(axis="y", useOffset=False)


def _lower_ranks(result: TuckerResult, panel: Any) -> None:
    for mode in result.modes:
        errors = views.errors_by_rank(result, mode)
        marker = "." if len(errors) < 60 else None
        panel.plot(np.arange(1, len(errors) + 1), errors, marker=marker, label=f"mode {mode}")
    _plain_or_logarithmic(panel)
    _label(panel, "relative error", "rank of one mode, with the others kept")
    panel.legend()


def _columns(panel: Any, mode: int, factor: Array, most: int = SHOWN_COLUMNS) -> None:
    columns = to_host(factor)[:, :most]
    marker = "." if len(columns) < 30 else None
    lines = panel.plot(abs(columns) if np.iscomplexobj(columns) else columns, marker=marker, lw=1)
    _label(panel, f"columns 1 to {len(lines)} of {factor.shape[1]}", f"index along mode {mode}")


def _label(panel: Any, title: str, across: str) -> None:
    panel.set(ylabel=title, xlabel=across)
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    panel.grid(alpha=0.3)
