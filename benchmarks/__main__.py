"""Our methods on every back end, device and dtype of this machine, beside the peers.

    python -m benchmarks           a few minutes
    python -m benchmarks --full    the paper's sizes: over half an hour, and 16 GB of memory

Writes compare.json, compare.md and compare.png.
"""

import argparse
import gc
import json
from pathlib import Path

from tuckeralt._bench import timing

from . import measure, report
from .suites import SUITES, Settings


def run(race, repeats, pause):
    """Warm each contender up, taking its memory and error, then time them in turn."""
    about = {"case": race.name, "dtype": race.tensor.dtype.name, "rank": race.rank}
    about |= {"entries": race.tensor.size, "bytes": race.tensor.nbytes, "baseline": race.baseline}
    rows = [
        about | timing.first_call(each, race.tensor) | {"seconds": []} for each in race.contenders
    ]
    for _ in range(repeats):
        for row, contender in zip(rows, race.contenders, strict=True):
            if "failed" in row or (row["first_call"] > measure.SLOW and row["seconds"]):
                continue
            # Only a slow first call on NumPy is known to hold no compilation, and no set-up.
            is_warm = row["first_call"] > 5 * measure.SLOW and contender.target == measure.NUMPY
            row["seconds"].append(row["first"] if is_warm else timing.warm_call(contender, pause))
    limits = {
        target: measure.pass_limit(target, array, race.tensor.dtype, race.rank)
        for target, array in race.arrays.items()
    }
    for row, contender in zip(rows, race.contenders, strict=True):
        if "failed" not in row and limits:
            row["limit"] = row["passes"] * limits[contender.target]
    return rows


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
    available = {str(target): target for target in measure.available()}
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
