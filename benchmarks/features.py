"""Sparse tensors, completion, gradients, non-negative models and packing, beside the peers.

    python -m benchmarks.features --data FOLDER           a small part of each
    python -m benchmarks.features --data FOLDER --full    about half an hour

Writes features.json.
"""

import argparse
import json
from pathlib import Path

from .measure import machine, table
from .parts import (
    completion,
    gradients,
    models,
    networks,
    noise,
    non_negative,
    packing,
    sharded,
    sparse,
)

PARTS = {
    "sparse": sparse.sweeps,
    "sparse-kernel": sparse.kernel,
    "growth": sparse.growth,
    "recovery": completion.recovery,
    "hidden": completion.hidden,
    "reliability": completion.reliability,
    "ratings": completion.ratings,
    "gradients": gradients.gradients,
    "non-negative": non_negative.non_negative,
    "auto": noise.ranks,
    "outliers": noise.outliers,
    "incremental": models.incremental,
    "long-run": models.long_run,
    "arithmetic": models.arithmetic,
    "own-ranks": models.own_ranks,
    "packing": packing.sizes,
    "entry-bounds": packing.entry_bounds,
    "missing-values": packing.missing_values,
    "sharded": sharded.sweeps,
    "small-network": networks.small_network,
    "resnet18": networks.resnet18,
    "resnet20": networks.resnet20,
    "distilbert": networks.distilbert,
    "dinov2": networks.dinov2,
    "distilgpt2": networks.distilgpt2,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", type=Path, help="a folder with the data sets of docs/speed.md")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    record = {"machine": machine()}
    for name in options.parts:
        record[name] = list(PARTS[name](options.full, options.data))
        if record[name]:
            print(f"## {PARTS[name].__doc__}\n\n{table(record[name])}\n", flush=True)
        (options.out / "features.json").write_text(json.dumps(record, indent=1))


if __name__ == "__main__":
    main()
