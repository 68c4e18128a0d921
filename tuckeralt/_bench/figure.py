"""The plot of `tuckeralt bench`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._base.extras import require
from .timing import Row

_PANELS = {"The default call": "tucker", "One sweep": "sweep"}


def figure(rows: Sequence[Row], title: str) -> Any:
    """A bar for each warm call and a mark for each first one, on a logarithmic axis."""
    groups = [
        [r for r in rows if word in r["name"] or r["name"] == "every call"]
        for word in _PANELS.values()
    ]
    size = 13, 1.8 + 0.26 * max(map(len, groups))
    picture = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    for panel, heading, group in zip(picture.subplots(1, 2), _PANELS, groups, strict=True):
        group.sort(key=lambda row: (row["backend"], str(row["device"]), row["precision"]))
        done = [(at, row) for at, row in enumerate(group) if "failed" not in row]
        places, colours = (
            [at for at, _ in done],
            ["0.6" if "TensorLy" in r["name"] else "C0" for _, r in done],
        )
        panel.barh(places, [row["warm"] for _, row in done], color=colours)
        panel.plot([row["first"] for _, row in done], places, "k|", label="first call")
        panel.set_yticks(range(len(group)), [*map(_label, group)], fontsize=8)
        panel.set(title=heading, xlabel="seconds", ylim=(len(group) - 0.4, -0.6))
        if done:
            panel.set_xscale("log")
            panel.set_xlim(left=min(min(row["warm"], row["first"]) for _, row in done) / 3)
        panel.legend(loc="lower right", fontsize=8)
    picture.suptitle(title)
    return picture


def _label(row: Row) -> str:
    place = f"{row['backend']} {row['device'] or ''}".strip()
    other = f", by {row['arithmetic']}" * (row["arithmetic"] != row["backend"])
    return f"{row['name']}, {place}, {row['precision']}{other}{' (failed)' * ('failed' in row)}"
