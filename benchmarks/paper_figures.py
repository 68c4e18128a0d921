"""The figures of the paper's three studies."""

from matplotlib.figure import Figure

FIELDS = "real", "complex"
STYLES = {"HOOI": "-", "ASI": "--"}


def _grid(rows, columns, title):
    figure = Figure((3.9 * columns, 2.6 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False)
    for panel in panels.flat:
        panel.grid(alpha=0.3)
    return figure, panels


def _where(runs, **wanted):
    return [run for run in runs if wanted.items() <= run.items()]


def _values(runs, name):
    return sorted({run[name] for run in runs})


def _over_s(panel, runs, value, **style):
    """A line over s, with a cross wherever a run stopped at its cap."""
    runs = sorted(runs, key=lambda run: run["s"])
    (line,) = panel.plot(
        [run["s"] for run in runs], [value(run) for run in runs], marker=".", **style
    )
    capped = _where(runs, converged=False)
    panel.plot(
        [run["s"] for run in capped], [value(run) for run in capped], "x", color=line.get_color()
    )
    panel.xaxis.get_major_locator().set_params(integer=True)


def convergence(runs):
    noises = _values(runs, "noise")
    figure, panels = _grid(4, len(noises), "Convergence from a random start, at rank (12, 11, 10)")
    for run in runs:
        row, column = 2 * FIELDS.index(run["field"]), noises.index(run["noise"])
        residual, objective = panels[row : row + 2, column]
        sweeps, style = range(1, len(run["kkt"]) + 1), STYLES[run["method"]]
        residual.semilogy(sweeps, run["kkt"], style, label=run["method"])
        objective.plot(sweeps, run["objective"], style)
        shape = "×".join(map(str, run["shape"]))
        residual.set(
            title=f"{run['field']} {shape}, η = $2^{{-{run['noise']}}}$", ylabel="KKT residual"
        )
        objective.set(xlabel="sweep", ylabel="objective")
    panels[0, 0].legend()
    return figure


def scalability(runs):
    scale = "" if runs[0]["scale"] == 1 else f"{runs[0]['scale']} · "
    figure, panels = _grid(
        2, 3, f"Shape {scale}s · (100, 110, 120), random start. A cross marks a run at its cap."
    )
    measures = {
        "final KKT residual": lambda run: run["kkt"][-1],
        "seconds": lambda run: run["seconds"],
        "sweeps": lambda run: len(run["kkt"]),
    }
    for field, row in zip(FIELDS, panels, strict=True):
        for panel, (name, value) in zip(row, measures.items(), strict=True):
            for colour, noise in enumerate(_values(runs, "noise")):
                for method, style in STYLES.items():
                    mine, label = (
                        _where(runs, field=field, noise=noise, method=method),
                        f"{method}, η = $2^{{-{noise}}}$",
                    )
                    _over_s(panel, mine, value, color=f"C{colour}", linestyle=style, label=label)
            panel.set(title=field, xlabel="s", ylabel=name, yscale="log")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def ranks(runs):
    runs = _where(runs, data=runs[-1]["data"])
    figure, panels = _grid(
        2, 3, f"Rank 4s × s × s on {runs[0]['data']}. A cross marks a run at its cap."
    )
    baseline = {run["s"]: run["error"] for run in _where(runs, method="HOSVD")}
    measures = [
        ("seconds", "log", lambda run: run["seconds"]),
        ("final KKT residual", "log", lambda run: run["kkt"][-1]),
        ("error / HOSVD's error", "linear", lambda run: run["error"] / baseline[run["s"]]),
    ]
    sizes = _values(runs, "s")
    shown = [min(sizes, key=lambda s: abs(s - wanted)) for wanted in (4, 8, 20)]
    for colour, method in enumerate(_values(runs, "method")):
        style = {
            "color": f"C{colour}",
            "linestyle": STYLES.get(method.split()[0], ":"),
            "label": method,
        }
        for panel, (name, scale, value) in zip(panels[0], measures, strict=True):
            _over_s(panel, _where(runs, method=method), value, **style)
            panel.set(xlabel="s", ylabel=name, yscale=scale)
        for panel, s in zip(panels[1], shown, strict=True):
            for run in _where(runs, method=method, s=s):
                panel.semilogy(range(1, len(run["kkt"]) + 1), run["kkt"], **style)
            panel.set(title=f"s = {s}", xlabel="sweep", ylabel="KKT residual")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure
