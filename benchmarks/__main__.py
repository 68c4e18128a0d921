"""Our methods on every back end, device and dtype of this machine, beside the peers.

    python -m benchmarks           a few minutes
    python -m benchmarks --full    the paper's sizes: over half an hour, and 16 GB of memory

Writes compare.json, compare.md and compare.png.
"""

import argparse
import gc
import json
import time
from math import prod
from pathlib import Path
from statistics import median

from . import measure, report
from .suites import SUITES, Settings


def run(race, repeats, pause):
    """Warm each contender up, taking its memory and error, then time them in turn."""
    rows = [_warm_up(race, contender) for contender in race.contenders]
    for _ in range(repeats):
        for row, contender in zip(rows, race.contenders, strict=True):
            if "failed" not in row and not row["once"]:
                row["seconds"].append(_timed(contender, pause)[0])
    limits = {
        target: measure.pass_limit(target, array, race.tensor.dtype, race.rank)
        for target, array in race.arrays.items()
    }
    for row, contender in zip(rows, race.contenders, strict=True):
        if "failed" not in row and limits:
            row["limit"] = row["passes"] * limits[contender.target]
    return rows


def _timed(contender, pause):
    """A call too short to time alone is repeated."""
    time.sleep(pause)
    runs = [contender.target.seconds(contender.call)]
    while sum(seconds for seconds, _ in runs) < pause:
        runs.append(contender.target.seconds(contender.call))
    return median(outcome.seconds or seconds for seconds, outcome in runs), runs[0][1]


def _warm_up(race, contender):
    row = {
        "case": race.name,
        "dtype": race.tensor.dtype.name,
        "rank": race.rank,
        "entries": race.tensor.size,
        "baseline": race.baseline,
    }
    row |= {"backend": str(contender.target), "name": contender.name}
    row["arithmetic"] = contender.arithmetic or contender.target.name
    try:
        with measure.peak_memory(contender.target) as peak:
            seconds, outcome = _timed(contender, 0)
    except Exception as error:  # a failed run is a result too
        return row | {"failed": f"{type(error).__name__}: {error}"[:200]}
    if outcome.factors[0].ndim == 2:
        errors = [measure.true_error(race.tensor, outcome.core, outcome.factors)]
    else:
        items = zip(race.tensor, outcome.core, *outcome.factors, strict=True)
        errors = [measure.true_error(item, core, factors) for item, core, *factors in items]
    once = bool(seconds > measure.SLOW)
    return row | {
        "once": once,
        "seconds": [seconds] * once,
        "errors": errors,
        "sweeps": outcome.sweeps,
        "passes": outcome.passes,
        "stored": sum(prod(part.shape) for part in [outcome.core, *outcome.factors]),
        "memory": peak[0] / race.tensor.nbytes,
    }


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--full", dest="scale", action="store_const", const=1, default=0.2, help="the full sizes"
    )
    parser.add_argument("--scale", type=float, help="of each side; 1 is full, the default 0.2")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--pause",
        type=float,
        default=0.1,
        help="seconds before each call, for idle threads to stop spinning",
    )
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument(
        "--backends", nargs="+", help="numpy, cupy, or torch or jax with -cpu or -cuda"
    )
    parser.add_argument(
        "--precisions", nargs="+", choices=["double", "single"], default=["double", "single"]
    )
    parser.add_argument("--data", type=Path, help="a folder with the data sets of docs/speed.md")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    available = {str(target): target for target in measure.targets()}
    if missing := set(options.backends or ()) - available.keys():
        parser.error(f"this machine cannot run {sorted(missing)}; `tuckeralt backends` says why")
    targets = [available[name] for name in options.backends or available]
    settings = Settings(options.scale, targets, options.precisions, options.data)

    options.out.mkdir(parents=True, exist_ok=True)
    record = {"machine": measure.machine(), "scale": options.scale, "suites": {}}
    gc.freeze()  # each call follows a collection, which need not search the libraries again
    for name in options.suites:
        rows = [
            row
            for race in SUITES[name](settings)
            for row in run(race, max(1, options.repeats), options.pause)
        ]
        record["suites"][name] = rows
        print(report.section(name, rows), flush=True)
        (options.out / "compare.json").write_text(json.dumps(record, indent=1))
    report.write(record, options.out)


if __name__ == "__main__":
    main()
