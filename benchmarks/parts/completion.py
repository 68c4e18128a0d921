"""Missing values."""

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
