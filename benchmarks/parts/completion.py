"""Missing values."""

from functools import partial

import numpy as np
from tensorly import decomposition

import tuckeralt as ta

from .. import contenders, workloads
from ..measure import NUMPY, in_turn


def recovery(full, folder):
    """An exact low-rank cube, from a share of its entries"""
    for side, rank, share in [(200, 10, 0.02), (100, 10, 0.8)] if full else [(20, 2, 0.2)]:
        tensor = ta.datasets.random_tucker((side,) * 3, rank, 0)[0]
        mask = np.random.default_rng(0).random(tensor.shape) < share
        entries = contenders.tucker(NUMPY, tensor * mask, rank, mask=mask)
        for name, (seconds, found) in in_turn({c.name: c.call for c in entries}).items():
            model = np.einsum("pqr,ip,jq,kr->ijk", found.core, *found.factors, optimize=True)
            yield {
                "case": f"{side}³ at rank {rank}, {share:.0%} observed",
                "name": name,
                "seconds": f"{seconds:.3g}",
                "sweeps": found.sweeps,
                "error on all entries": f"{_error(tensor, model):.1e}",
            }


def hidden(full, folder):
    """Real data: the error on entries that were hidden"""
    step, rank = (1, (10, 10, 6)) if full else (5, (3, 3, 2))
    cases = [("Indian Pines", workloads.pines()[::step, ::step, ::step], rank, 0.9)]
    if folder:
        cases.append(("Sugar", ta.read_tensor(folder / "sugar.mat", "X"), (4, 4, 4), 0.1))
    for case, tensor, rank, share in cases:
        known = np.isfinite(tensor)
        held_out = known & (np.random.default_rng(0).random(tensor.shape) < share)
        seen = known & ~held_out
        for name, (seconds, model) in in_turn(
            _fillers(np.where(seen, tensor, 0), seen, rank), 1
        ).items():
            yield {
                "case": f"{case} at {rank}, {share:.0%} hidden",
                "name": name,
                "seconds": f"{seconds:.3g}",
                "error": f"{_error(tensor[held_out], model[held_out]):.4f}",
            }


def ratings(full, folder):
    """Ratings: the root-mean-square error on a fifth that is held out"""
    for name in ["movies", "hotels"] if full and folder else []:
        with np.load(folder / f"ratings_{name}.npz") as file:
            coords, stars, shape = file["coords"], file["ratings"] * 1.0, file["shape"].tolist()
        test = np.random.default_rng(0).random(len(stars)) < 0.2
        fit = partial(ta.complete, coords[:, ~test], stars[~test], shape=shape)
        models = {
            "offsets alone": fit(1, offsets=True, ridge=1e9),
            "the defaults": fit((5, 5, 2), max_sweeps=200),
            "offsets and a chosen ridge": fit((5, 5, 2), offsets=True, ridge="auto"),
        }
        predictions = {"the mean": stars[~test].mean()}
        predictions |= {label: model.at(coords[:, test]) for label, model in models.items()}
        for label, predicted in predictions.items():
            error = np.mean((predicted - stars[test]) ** 2) ** 0.5
            yield {"case": f"{name}, {shape}", "name": label, "error": f"{error:.3f}"}


def reliability(full, folder):
    """Random tensors at their true rank: the seeds whose hidden entries are missed"""
    # The sides, the weight of each term, the distribution, the observed entries and the noise.
    families = [((12, 10, 8), (1, 0.1), "standard_normal", 400, 0)]
    if full:
        families = [
            ((40, 40, 40), (1, 1, 1), "random", 1920, 0.015),
            ((80, 60, 40), (1, 0.1, 0.01), "standard_normal", 9600, 0),
            ((20, 18, 16, 14), (1, 0.3, 0.1), "standard_normal", 1600, 0),
            ((1000, 500, 50), (1, 1, 1, 1), "standard_normal", 50_000, 0),
        ]
    for shape, weights, draw, count, noise in families:
        errors = []
        for seed in range(20 if full else 1):
            rng = np.random.default_rng(seed)
            factors = [getattr(rng, draw)((size, len(weights))) for size in shape]
            flat = rng.choice(np.prod(shape), 2 * count, replace=False)
            coords = np.array(np.unravel_index(flat, shape))
            values = np.prod([f[i] for f, i in zip(factors, coords, strict=True)], 0) @ weights
            noisy = values[:count] + noise * rng.standard_normal(count)
            model = ta.complete(coords[:, :count], noisy, len(weights), shape=shape)
            errors.append(_error(values[count:], model.at(coords[:, count:])))
        yield {
            "case": f"{shape}, weights {weights}, {count} entries, noise {noise}",
            "missed": f"{np.sum(np.array(errors) > max(4 * noise, 1e-4))} of {len(errors)}",
            "median error": f"{np.median(errors):.1e}",
        }


def _fillers(tensor, seen, rank):
    return {
        "complete": lambda: ta.complete(
            np.nonzero(seen), tensor[seen], rank, shape=seen.shape
        ).to_tensor(),
        "tucker with a mask": lambda: ta.tucker(tensor, rank, mask=seen).to_tensor(),
        "TensorLy": lambda: decomposition.tucker(tensor, rank, mask=seen).to_tensor(),
        "the mean": lambda: np.full(tensor.shape, tensor[seen].mean()),
    }


def _error(tensor, model):
    return np.linalg.norm(tensor - model) / np.linalg.norm(tensor)
