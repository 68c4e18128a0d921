"""Ranks from the noise, and outliers."""

from functools import partial

import numpy as np
from tensorly.decomposition import robust_pca

import tuckeralt as ta

from .. import workloads
from ..measure import in_turn


def ranks(full, folder):
    """rank="auto", on real data with added noise. Distances are from the data without it"""
    rng, cube = np.random.default_rng(0), np.ascontiguousarray(workloads.pines())
    for share in (0.05, 0.2) if full else (0.2,):
        clean = cube if full else cube[::6, ::6, ::6]
        noisy = clean + share * clean.std() * rng.standard_normal(clean.shape)
        auto = partial(ta.tucker, noisy, "auto")
        timed = in_turn(
            {
                "auto": auto,
                "full HOSVD": partial(ta.hosvd, noisy, noisy.shape),
                "default call": partial(ta.tucker, noisy, auto().rank),
            }
        )
        result = timed["auto"][1]
        bounds = result.relative_error * np.linspace(0.7, 1.3, 13 if full else 2)
        best = min(_distance(ta.tucker(noisy, error=e).to_tensor(), clean) for e in bounds)
        yield {
            "noise over the deviation": share,
            "rank": str(result.rank),
            "distance": f"{_distance(result.to_tensor(), clean):.4f}",
            "at the best error=": f"{best:.4f}",
            "of the noisy data": f"{_distance(noisy, clean):.4f}",
        } | {f"{name}, seconds": f"{seconds:.3g}" for name, (seconds, _) in timed.items()}


def outliers(full, folder):
    """An exact model with 5% of its entries replaced by spikes"""
    rng, rank = np.random.default_rng(0), (5, 4, 3)
    clean = ta.datasets.random_tucker((80, 70, 60) if full else (14, 13, 12), rank, noise=0)[0]
    for share in (0, 0.05) if full else (0,):
        noisy = clean + share * clean.std() * rng.standard_normal(clean.shape)
        spikes = 10 * clean.std() * rng.standard_normal(clean.shape)
        tensor = np.where(rng.random(clean.shape) < 0.05, spikes, noisy)
        weight = 4 / max(clean.shape)  # of the outliers in its cost, which is 1 by default
        timed = in_turn(
            {
                "robust_tucker": lambda x=tensor: ta.robust_tucker(x, rank)[0].to_tensor(),
                "tucker": lambda x=tensor: ta.tucker(x, rank).to_tensor(),
                "robust_pca": lambda x=tensor: robust_pca(x, verbose=0)[0],
                "with reg_E": lambda x=tensor, w=weight: robust_pca(x, reg_E=w, verbose=0)[0],
            },
            3 if full else 1,
        )
        for name, (seconds, model) in timed.items():
            row = {"noise over the deviation": share, "name": name, "seconds": f"{seconds:.3g}"}
            yield row | {"distance": f"{_distance(model, clean):.2g}"}


def _distance(model, clean):
    return np.linalg.norm(model - clean) / np.linalg.norm(clean)
