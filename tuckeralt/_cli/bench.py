"""`tuckeralt bench`."""

from __future__ import annotations

import json
import re
from argparse import Namespace
from typing import Any

import numpy as np

from .._bench import comparison, machine, targets
from .._bench.figure import figure
from .._bench.timing import Row
from .._calls import checks
from .._formats import catalogue
from .._formats.entry import InputFileError
from .._saving.atomic import replacing
from ..datasets import random_tucker
from . import commands, paths

RANK, PROPORTIONS, NOISE = (12, 11, 10), (1.2, 1.1, 1), 2**-5  # of the paper's random model
_COLUMNS = "{:9}{:8}{:11}{:17}{:12}"
_FIGURES = "{:>11}{:>11}{:>11}{:>13}{:>10}"


def run(options: Namespace) -> None:
    """Time the calls, and print each row as soon as it is known."""
    inputs = options.input or None
    if options.plot:
        commands.check_figure(options.plot, options.force, inputs)
    if options.output:
        paths.check_output(options.output, options.force, inputs)
    if options.plot and options.output and options.plot.resolve() == options.output.resolve():
        raise paths.OutputError(f"{options.plot} cannot hold both the plot and the JSON")
    chosen = [target for word in _words(options.backends) for target in targets.named(word)]
    chosen = list(dict.fromkeys(chosen or targets.available()))
    precisions = list(
        dict.fromkeys(map(_precision, _words(options.precisions or ["double,single"])))
    )
    tensor, rank, name = _tensor(options)
    about = {"name": name, "shape": tensor.shape, "dtype": tensor.dtype.name, "rank": rank}
    record: dict[str, Any] = {"hardware": machine.hardware(chosen), "versions": machine.versions()}
    record |= {"tensor": about, "rows": []}
    title = f"{name}, {'x'.join(map(str, tensor.shape))} at rank {rank}"
    say = (lambda *_, **__: None) if options.json else print
    say(_heading(title, record), flush=True)
    for row in comparison.rows(tensor, rank, chosen, precisions):
        record["rows"].append(row)
        say(_line(row), flush=True)
        if options.output:
            with paths.writing(options.output), replacing(options.output) as file:
                file.write(json.dumps(record, indent=1).encode())
    if options.plot:
        commands.write_figure(options.plot, figure(record["rows"], title))
        say(f"wrote {options.plot}")
    if options.json:
        print(json.dumps(record))


def _words(values: list[str] | None) -> list[str]:
    return [word for value in values or () for word in re.split(r"[,\s]+", value) if word]


def _precision(word: str) -> str:
    names = {"single": "single", "double": "double", "float32": "single", "float64": "double"}
    return checks.choice(word, "a precision", names)


def _tensor(options: Namespace) -> tuple[Any, tuple[int, ...], str]:
    """The tensor in memory, the rank of each of its modes, and its name."""
    if checks.is_auto(options.rank):
        raise ValueError("bench needs a rank in numbers, which TensorLy takes too")
    if not options.input:
        side = ((options.entries or 2e6) / np.prod(PROPORTIONS)) ** (1 / 3)
        shape = [max(2, round(side * share)) for share in PROPORTIONS]
        rank = options.rank or np.minimum(RANK, shape)
        ranks = tuple(checks.ranks(rank, shape, range(3)).values())
        return random_tucker(shape, ranks, NOISE)[0], ranks, "the paper's random model"
    if options.entries is not None:
        raise ValueError("--entries is the size of the random model, so it takes no file")
    if options.rank is None:
        raise ValueError("give --rank for the tensor in the file, such as --rank 12,11,10")
    if paths.is_result(options.input):
        raise InputFileError(f"{options.input} is a result, and bench needs a tensor")
    with paths.opened(options.input, options) as entries:
        if (entry := catalogue.choose(options.input, entries, options.var)).sparse:
            raise InputFileError(
                f"{options.input} is sparse, and TensorLy's calls need a dense tensor"
            )
        ranks = tuple(checks.ranks(options.rank, entry.shape, range(len(entry.shape))).values())
        if not np.isfinite(tensor := np.asarray(entry)).all():
            raise InputFileError(
                f"{options.input} holds NaN or infinity, and bench needs every entry"
            )
    return tensor, ranks, str(options.input)


def _heading(title: str, record: dict[str, Any]) -> str:
    hardware = record["hardware"]
    parts = [f"{hardware['processor']}, {hardware['cores']} cores", hardware["kernels"]]
    return "\n".join(
        [
            title,
            "; ".join([*parts, *dict.fromkeys(hardware["gpus"].values())]),
            ", ".join(" ".join(pair) for pair in record["versions"].items()),
            "",
            _COLUMNS.format("backend", "device", "precision", "call", "arithmetic")
            + _FIGURES.format("transfer s", "first s", "warm s", "error", "peak MB"),
        ]
    )


def _line(row: Row) -> str:
    start = _COLUMNS.format(
        *(row[key] or "" for key in ("backend", "device", "precision", "name", "arithmetic"))
    )
    if "failed" in row:
        return f"{start}failed: {row['failed']}"
    seconds = (f"{row[key]:.3g}" for key in ("transfer", "first", "warm"))
    return start + _FIGURES.format(
        *seconds, f"{row['error']:.6g}", f"{row['peak_bytes'] / 1e6:.1f}"
    )
