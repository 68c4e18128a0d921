"""Factors, drawn over their labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._base.extras import require

SHOWN, MOST_TICKS = 5, 20  # components, and labels that are text


def draw_factors(factors: Mapping[str, xr.DataArray], shares: Mapping[str, xr.DataArray]) -> Any:
    size = 8, 2.4 * len(factors)
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    for panel, dim in zip(figure.subplots(len(factors), squeeze=False)[:, 0], factors, strict=True):
        factor, coordinate = factors[dim], factors[dim][dim]
        places, is_complex = coordinate.values, factor.dtype.kind == "c"
        if is_scale := places.dtype.kind in "iufM":
            factor, places = factor.sortby(dim), np.sort(places)
        else:
            ticks = range(0, len(places), -(-len(places) // MOST_TICKS))
            panel.set_xticks(ticks, list(map(str, places[ticks])), rotation=45, ha="right")
            places = np.arange(len(places))
        columns = (abs(factor) if is_complex else factor).values.T[:SHOWN]
        for number, (column, share) in enumerate(zip(columns, shares[dim].values, strict=False), 1):
            marker = "." if len(places) < 30 or not is_scale else None
            panel.plot(places, column, marker=marker, lw=1, label=f"{number}: {share:.1%}")
        units = coordinate.attrs.get("units")
        panel.set_xlabel(f"{dim} ({units})" if units else dim)
        panel.set_ylabel("modulus of the loading" if is_complex else "loading")
        panel.legend(title="component", loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure
