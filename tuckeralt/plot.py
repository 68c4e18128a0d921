"""Figures of a decomposition. They need matplotlib: the extra tuckeralt[plot].

Each function returns its `Figure`, and leaves pyplot's state alone. To draw in a figure of your
own, pass its axes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tuckeralt_backends import Array

from ._api.result import TuckerResult
from ._base.arrays import to_host
from ._base.extras import require
from .diagnostics import singular_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["convergence", "spectra", "summary"]

Runs = TuckerResult | Sequence[TuckerResult] | Mapping[str, TuckerResult]
BARELY = 1e-2  # of f: below, ticks would differ only in their last digits
ROUNDING = 1e-12  # of f: the finest range that is drawn
_PANEL = 4.2, 3.3  # inches


def convergence(runs: Runs, axes: Any = None) -> Figure:
    """The KKT residual and the objective of each sweep, on two axes.

    `runs` is a result, a list of results, or a dict of them by label.
    """
    if isinstance(runs, TuckerResult):
        runs = {"": runs}
    elif not isinstance(runs, Mapping):
        runs = {f"run {number}": run for number, run in enumerate(runs, 1)}
    residual, objective = _grid(1, 2)[0] if axes is None else axes
    for label, run in runs.items():
        style = {"label": label, "marker": "." if run.sweeps < 40 else None}
        sweeps = np.arange(1, run.sweeps + 1)
        residual.plot(sweeps, _positive(run.history.kkt), **style)
        objective.plot(sweeps, run.history.objective, **style)
    _logarithmic(residual)
    _readable(objective)
    for panel, title in (residual, "KKT residual"), (objective, objective.get_ylabel()):
        _label(panel, title, "sweep")
        if not any(run.sweeps for run in runs.values()):
            panel.text(0.5, 0.5, "no sweeps", ha="center", transform=panel.transAxes)
    if any(runs):
        residual.legend()
    return _figure_of(residual)


def spectra(data: Array | TuckerResult, axes: Any = None) -> Figure:
    """The singular values of each mode: of a tensor, or of a result's core."""
    panel = _grid(1, 1)[0, 0] if axes is None else axes
    is_result = isinstance(data, TuckerResult)
    for mode in data.modes if is_result else range(len(np.shape(data))):
        values = singular_values(data.core if is_result else data, mode)
        marker = "." if len(values) < 60 else None
        panel.plot(
            np.arange(1, len(values) + 1), _positive(values), marker=marker, label=f"mode {mode}"
        )
    _logarithmic(panel)
    _label(panel, "singular values" + " of the core" * is_result, "index")
    panel.legend()
    return _figure_of(panel)


def summary(result: TuckerResult, tensor: Array | None = None) -> Figure:
    """Convergence and spectra and, given the tensor, a slice beside its approximation.

    The slice lies along the first two modes, in the middle of the others. Only it is read.
    """
    if tensor is not None and tuple(tensor.shape) != result.shape:
        raise ValueError(f"the tensor has shape {tuple(tensor.shape)}, the result {result.shape}")
    panels = _grid(1 if tensor is None else 2, 3)
    convergence(result, panels[0, :2])
    figure = spectra(result, panels[0, 2])
    figure.suptitle(
        f"{' × '.join(map(str, result.shape))} at rank {result.rank}: "
        f"error {result.relative_error:.3g}, {result.compression_ratio:.3g} times smaller"
    )
    if tensor is not None:
        _slices(result, tensor, panels[1])
    return figure


def _slices(result: TuckerResult, tensor: Array, panels: Any) -> None:
    shape = result.shape
    # The first two modes, passing over those too short to make a picture.
    shown = sorted(sorted(range(len(shape)), key=lambda mode: -min(shape[mode], 16))[:2])
    region = tuple(
        slice(0, n) if m in shown else slice(n // 2, n // 2 + 1) for m, n in enumerate(shape)
    )
    sides = [shape[mode] for mode in shown]
    piece = tensor[region]
    piece = np.ma.filled(piece * 1.0, np.nan) if np.ma.is_masked(piece) else piece
    original, model = (to_host(x).reshape(sides) for x in (piece, result.to_tensor(region)))
    images = {"original": original, "approximation": model, "difference": original - model}
    if np.iscomplexobj(model):
        images = {f"|{name}|": abs(image) for name, image in images.items()}
    both = np.ma.masked_invalid(np.array(list(images.values())[:2], float))
    where = ", ".join(":" if m in shown else str(n // 2) for m, n in enumerate(shape))
    for index, (panel, (name, image)) in enumerate(zip(panels, images.items(), strict=True)):
        limits: dict[str, Any] = {"vmin": both.min(), "vmax": both.max()}
        if index == 2:
            reach = np.ma.masked_invalid(abs(image)).max()
            signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
            limits = {"cmap": "magma"} if np.iscomplexobj(model) else signed
        panel.figure.colorbar(panel.imshow(image.astype(float), aspect="auto", **limits), ax=panel)
        panel.set(title=f"{name} [{where}]", xlabel=f"mode {shown[1]}", ylabel=f"mode {shown[0]}")


def _grid(rows: int, columns: int) -> Any:
    size = _PANEL[0] * columns, _PANEL[1] * rows
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False)


def _figure_of(panel: Any) -> Figure:
    figure: Figure = panel.figure
    return figure


def _positive(values: Any) -> Any:
    return np.where(np.asarray(values) > 0, values, np.nan)


def _logarithmic(panel: Any) -> None:
    if any(np.isfinite(line.get_ydata()).any() for line in panel.lines):
        panel.set_yscale("log")


def _readable(panel: Any) -> None:
    """Where f barely moves, label the ticks by their distance from the best f, as a share of it."""
    values = np.concatenate([[], *(line.get_ydata() for line in panel.lines)])
    panel.set_ylabel("objective f")
    if not (len(values) and np.isfinite(values).all() and (best := values.max()) > 0):
        return
    if (spread := 1 - values.min() / best) < BARELY:
        spread = max(spread, ROUNDING)
        shares = require("matplotlib.ticker", "plot").MaxNLocator(4).tick_values(-spread, 0)
        shares = shares[shares <= 0]
        panel.set_yticks(best * (1 + shares), [f"{share + 0:.2g}" for share in shares])
        panel.set(ylim=(best * (1 + 1.1 * shares[0]), best * (1 - 0.1 * shares[0])))
        panel.set_ylabel(f"objective f / {best:.6g} − 1")


def _label(panel: Any, title: str, across: str) -> None:
    panel.set(ylabel=title, xlabel=across)
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.grid(alpha=0.3)
