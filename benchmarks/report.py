"""The comparison as a table and a plot."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean

from .measure import table
from .suites import SUITES

LARGE = 300_000  # entries
COLOURS = {
    "tuckeralt": "#1f77b4",
    "release": "#9ecae1",
    "TensorLy": "#999999",
    "pyttb": "#e6a23c",
    "tntorch": "#8e6bb8",
}


def section(name, rows):
    tables = [table([_line(row, rows) for row in rows])]
    if name == "data":
        tables.append(table(list(_summary(rows))))
    return "\n\n".join([f"## {SUITES[name].__doc__.rstrip('.')}", *tables]) + "\n"


def _summary(rows):
    """Our speed over each rival's, as the geometric mean over the workloads and at its worst."""
    cases = {}
    for row in rows:
        if "failed" not in row:
            cases.setdefault(row["case"], {}).setdefault((row["backend"], row["name"]), row)
    for backend in dict.fromkeys(row["backend"] for row in rows):
        own, peers = f"tuckeralt on {backend.split('-')[0]}", ["TensorLy", "pyttb"]
        races = [
            ("tuckeralt", ["release"], "the release", 0, np.inf),
            ("tuckeralt", ["release"], f"the release, below {LARGE:,} entries", 0, LARGE),
            ("tuckeralt", ["release"], "the release, from there on", LARGE, np.inf),
            ("tuckeralt", peers, "the faster peer", 0, np.inf),
            ("tuckeralt", peers, f"the faster peer, from {LARGE:,} entries", LARGE, np.inf),
            (own, peers, "the faster peer", 0, np.inf),
        ]
        for name, others, against, least, most in races:
            speeds, excess = {}, []
            for case, by_name in cases.items():
                row = by_name.get((backend, name))
                rivals = [
                    by_name[backend, other] for other in others if (backend, other) in by_name
                ]
                if (
                    row
                    and rivals
                    and rivals[0]["arithmetic"] == row["arithmetic"]
                    and least <= row["entries"] < most
                ):
                    rival = min(rivals, key=lambda r: np.median(r["seconds"]))
                    speeds[case] = np.median(rival["seconds"]) / np.median(row["seconds"])
                    excess.append(row["errors"][0] / rival["errors"][0] - 1)
                    arithmetic = row["arithmetic"]
            if speeds:
                worst = min(speeds, key=speeds.get)
                yield {
                    "backend": backend,
                    "arithmetic": arithmetic,
                    "against": against,
                    "geometric mean": f"{gmean(list(speeds.values())):.2f}×",
                    "worst row": f"{speeds[worst]:.2f}× ({worst})",
                    "excess error, mean and most": f"{np.mean(excess):+.1e}, {max(excess):+.1e}",
                }


def _line(row, rows):
    line = {key: row[key] for key in ("case", "dtype", "backend", "name", "arithmetic")}
    if "failed" in row:
        return line | {"seconds": f"failed: {row['failed']}"}
    seconds, shared = np.median(row["seconds"]), ("case", "dtype", "backend")
    # A speed is given only against a rival whose arithmetic the same library does.
    rivals = [
        r for r in rows if r["name"] == row["baseline"] and all(r[k] == row[k] for k in shared)
    ]
    line |= {"first call": f"{row['first']:.3g}", "seconds": f"{seconds:.3g}"}
    line["range"] = (
        "one run"
        if len(row["seconds"]) == 1
        else f"{min(row['seconds']):.3g}–{max(row['seconds']):.3g}"
    )
    if base := next(
        (r for r in rivals if "failed" not in r and r["arithmetic"] == row["arithmetic"]), None
    ):
        line["speed"] = f"{np.median(base['seconds']) / seconds:.1f}×"
        if len(row["errors"]) > 1:
            line["items worse"] = int(np.sum(np.divide(row["errors"], base["errors"]) > 1 + 1e-6))
    return line | {
        "error": f"{np.mean(row['errors']):.9f}",
        "stored": "" if row["rank"] else row["stored"],
        "sweeps": row["sweeps"] or "",
        "passes": f"{row['passes']:.3g}" if row["passes"] else "",
        "of limit": f"{seconds / row['limit']:.1f}×" if "limit" in row else "",
        "memory": f"{row['peak_bytes'] / row['bytes']:.0%}",
    }


def write(record, folder):
    sections = [section(name, rows) for name, rows in record["suites"].items()]
    (folder / "compare.md").write_text("\n".join([f"{record['machine']}\n", *sections]), "utf-8")
    figure(record["suites"]).savefig(folder / "compare.png", dpi=100)


def figure(suites):
    """The median time of each contender, in the first precision that ran."""
    names = [name for name in ("sweep", "default", "data") if name in suites] or list(suites)
    groups = {}
    for name in names:
        for row in suites[name]:
            if "failed" not in row:
                groups.setdefault((name, row["case"]), []).append(row)
    columns = min(4, len(groups))
    lines = -(-len(groups) // columns)
    picture = Figure((4.3 * columns, 2.5 * lines), layout="constrained")
    for index, ((name, case), rows) in enumerate(groups.items(), 1):
        rows = [row for row in rows if row["dtype"] == rows[0]["dtype"]]
        panel, times = (
            picture.add_subplot(lines, columns, index),
            [np.median(r["seconds"]) for r in rows],
        )
        labels = [f"{row['name']}, {row['backend']}" for row in rows]
        bars = panel.barh(
            labels, times, color=[COLOURS.get(r["name"].split()[0], "C0") for r in rows]
        )
        panel.bar_label(bars, [f"{time:.3g} s" for time in times], padding=2, fontsize=8)
        what = {"sweep": "one sweep", "default": "default call", "data": "default call"}.get(
            name, name
        )
        panel.set_title(f"{what}\n{case}, {rows[0]['dtype']}", fontsize=10)
        panel.set(xlim=(0, 1.3 * max(times)), xticks=[])
        panel.tick_params(labelsize=8)
        panel.invert_yaxis()
    return picture
