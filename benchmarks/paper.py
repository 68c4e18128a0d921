"""The three studies of Li, Wang and Yang (2026), with their figures.

    python -m benchmarks.paper           small tensors: a few minutes
    python -m benchmarks.paper --full    the paper's sizes: hours, and up to 12 GB of memory

Runs are added to paper.json as they finish, and the figures show all of the same scale that are
there, so a long study can be done in parts.
"""

import argparse
import json
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

import tuckeralt as ta
from tuckeralt.datasets import random_tucker

from . import paper_figures
from .measure import NUMPY, machine, peak_memory

RANK = 12, 11, 10
METHODS = {"HOOI": ta.hooi, "ASI": ta.asi}
FIELDS = {"real": float, "complex": complex}
SHAPES = {"real": (600, 550, 500), "complex": (480, 440, 400)}


def solve(method, tensor, rank, init, options):
    began = time.perf_counter()
    with peak_memory(NUMPY) as peak:
        result = METHODS[method](tensor, rank, init=init, max_sweeps=options.max_sweeps)
    return {
        "seconds": time.perf_counter() - began,
        "converged": result.converged,
        "error": result.relative_error,
        "kkt": result.history.kkt,
        "objective": result.history.objective,
        "cap": options.max_sweeps,
        "bytes": tensor.nbytes,
        "extra_bytes": peak[0],
    }


def on_the_model(shape, field, noise, options):
    shape = [max(k + 2, round(n * options.scale)) for n, k in zip(shape, RANK, strict=True)]
    tensor, _ = random_tucker(shape, RANK, 2.0**-noise, dtype=FIELDS[field], seed=1)
    for method in METHODS:
        run = solve(method, tensor, RANK, "random", options)
        yield {"field": field, "noise": noise, "method": method}, run | {"shape": shape}


def convergence(options):
    for field, noise in product(FIELDS, options.noises):
        yield from on_the_model(SHAPES[field], field, noise, options)


def scalability(options):
    for s, field, noise in product(options.sizes, FIELDS, options.noises):
        for key, run in on_the_model([100 * s, 110 * s, 120 * s], field, noise, options):
            yield key | {"s": s}, run


def ranks(options):
    """The paper used the Miranda simulation, 2048×256×256."""
    if options.file:
        tensor = ta.read_tensor(
            options.file, shape=options.shape, dtype=options.dtype, order=options.order
        )
        name, tensor = options.file.name, tensor.astype(np.result_type(tensor, np.float64))
    else:
        name, tensor = "Indian Pines (in place of Miranda)", load_indian_pines().tensor
    for s in options.ranks:
        rank = [min(k, n) for k, n in zip((4 * s, s, s), tensor.shape, strict=True)]
        seconds, start = NUMPY.seconds(lambda rank=rank: ta.hosvd(tensor, rank))
        run = {
            "seconds": seconds,
            "error": start.relative_error,
            "kkt": [ta.kkt_residual(tensor, start)],
        }
        yield {"data": name, "s": s, "method": "HOSVD"}, run
        for method, (label, init) in product(METHODS, [("random", "random"), ("HOSVD", start)]):
            key = {"data": name, "s": s, "method": f"{method} from {label}"}
            yield key, solve(method, tensor, rank, init, options)


STUDIES = {study.__name__: study for study in (convergence, scalability, ranks)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--full", dest="scale", action="store_const", const=1, default=0.15)
    add("--scale", type=float, help="of each side; 1 is full, the default 0.15")
    add("--studies", nargs="*", choices=STUDIES, default=list(STUDIES))
    add("--max-sweeps", type=int, default=300, help="the cap on each run; default 300")
    add("--noises", type=int, nargs="+", default=[3, 4, 5], help="η is 2 to minus these")
    add("--sizes", type=int, nargs="+", default=range(1, 9), help="s, for scalability")
    add("--ranks", type=int, nargs="+", default=[4, 8, 12, 16, 20], help="s, for the ranks 4s×s×s")
    add("--file", type=Path, help="a tensor of 3 modes for the rank study, such as Miranda")
    add("--shape", type=int, nargs=3, help="of a raw file")
    add("--dtype", help="of a raw file")
    add("--order", choices="CF", default="C", help="of a raw file")
    add("--out", type=Path, default=Path("results"))
    options = parser.parse_args()

    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "paper.json"
    runs = json.loads(path.read_text())["runs"] if path.exists() else []
    warnings.simplefilter("ignore", ta.ConvergenceWarning)  # each run records it
    for study in options.studies:
        for key, run in STUDIES[study](options):
            key |= {"study": study, "scale": options.scale}
            runs = [*(old for old in runs if not key.items() <= old.items()), key | run]
            path.write_text(json.dumps({"machine": machine(), "runs": runs}))
            print(*key.values(), f"{len(run['kkt'])} sweeps, {run['seconds']:.2f} s", flush=True)
    for study in STUDIES:
        if mine := [run for run in runs if (run["study"], run["scale"]) == (study, options.scale)]:
            getattr(paper_figures, study)(mine).savefig(options.out / f"paper-{study}.png", dpi=90)


if __name__ == "__main__":
    main()
