"""A model that grows, arithmetic on models, and batches whose items have their own ranks."""

from functools import partial

import numpy as np

import tuckeralt as ta

from .. import workloads
from ..measure import NUMPY, in_turn, peak_memory


def puff(count, side):
    """A puff of smoke that drifts and spreads."""
    t, x, y, z = np.ix_(np.linspace(0, 1, count), *[np.linspace(0, 1, side)] * 3)
    squares = (x - 0.5 - np.cos(4 * t) / 4) ** 2 + (y - 0.55 - np.sin(4 * t) / 4 + z / 10) ** 2
    return np.exp(-(squares + (z - 0.3 - 0.4 * t - np.sin(6 * x) / 10) ** 2) / (0.004 + 0.02 * t))


def grown(tensor, error, length, repeats=1):
    grower = ta.Incremental(error)
    for start in [*range(0, len(tensor), length)] * repeats:
        grower.add(tensor[start : start + length])
    return grower.result()


def incremental(full, folder):
    """Incremental, beside tucker(error=...) and pyttb's HOSVD of the whole tensor"""
    import pyttb

    cases = [("Puff", puff(160, 64) if full else puff(24, 8), (1e-2, 1e-4)[: 1 + full])]
    if full:
        cases.append(("Indian Pines", np.ascontiguousarray(workloads.pines()), (0.05, 0.02)))
    if full and folder:
        cases.append(("Video", workloads.video(folder), (0.1, 0.05)))
    for name, tensor, errors in cases:
        dense = pyttb.tensor(tensor.astype(float))
        for error in errors:
            timed = in_turn(
                {
                    "blocks of 8": partial(grown, tensor, error, 8),
                    "single slices": partial(grown, tensor, error, 1),
                    "tucker": partial(ta.tucker, tensor, error=error),
                    "pyttb": partial(pyttb.hosvd, dense, error, verbosity=0),
                }
            )
            result, whole = timed["blocks of 8"][1], timed["tucker"][1]
            true = np.linalg.norm(tensor - result.to_tensor()) / np.linalg.norm(tensor)
            yield {
                "data": name,
                "error": error,
                "reported": f"{result.relative_error:.3g}",
                "true": f"{true:.3g}",
                "size over tucker's": f"{whole.compression_ratio / result.compression_ratio:.2f}",
            } | {f"{key}, seconds": f"{seconds:.3g}" for key, (seconds, _) in timed.items()}


def long_run(full, folder):
    """Incremental at error=1e-3, on the same snapshots over and over"""
    tensor = puff(160, 32) if full else puff(24, 8)
    for repeats in 2, 20:
        call = partial(grown, tensor, 1e-3, 8, repeats)
        with peak_memory(NUMPY) as peak:
            call()
        seconds, result = in_turn({"": call})[""]
        row = {"snapshots": repeats * len(tensor), "rank": str(result.rank)}
        yield row | {"seconds": f"{seconds:.3g}", "peak MB": f"{peak[0] / 1e6:.1f}"}


def arithmetic(full, folder):
    """Arithmetic on two models of rank 20"""
    rng, side = np.random.default_rng(0), 20_000 if full else 100
    a, b = (
        ta.TuckerResult.from_factors(rng.normal(size=(20,) * 3), rng.normal(size=(3, side, 20)))
        for _ in range(2)
    )
    calls = {"a - b": lambda: a - b, "norm": a.norm, "inner": lambda: a.inner(b)}
    calls |= {"mean": lambda: a.mean(0), "tucker": lambda: ta.tucker(a, 10)}
    yield {"side": side} | {name: f"{seconds:.3g}" for name, (seconds, _) in in_turn(calls).items()}


def own_ranks(full, folder):
    """Batches of 8×8×200 patches of Indian Pines, with noise of a fifth of its deviation"""
    cube, step = np.ascontiguousarray(workloads.pines()), 3 if full else 60
    clean = np.stack(
        [cube[i : i + 8, j : j + 8] for i in range(0, 138, step) for j in range(0, 138, step)]
    )
    level = 0.2 * cube.std()
    noisy = clean + level * np.random.default_rng(0).standard_normal(clean.shape)
    for tensors, options in (
        (noisy, {"rank": "auto"}),
        (noisy, {"rank": "auto", "noise": level}),
        (clean, {"error": 0.03}),
        (clean, {"error": 0.01}),
    ):
        timed = in_turn(
            {
                "batch": partial(ta.tucker_batch, tensors, **options),
                "loop": lambda x=tensors, o=options: [ta.tucker(item, **o) for item in x],
            }
        )
        (seconds, batch), (slower, loop) = timed.values()
        stored = [sum(1 / item.compression_ratio for item in each) for each in (batch, loop)]
        models = batch.to_tensor(), np.stack([item.to_tensor() for item in loop])
        yield {
            "items": len(clean),
            "call": ", ".join(
                f"{key}={value:.3}" if key != "rank" else value for key, value in options.items()
            ),
            "seconds": f"{seconds:.3g}",
            "loop / batch": f"{slower / seconds:.1f}×",
            "stored / loop's": f"{stored[0] / stored[1]:.2f}",
            "distance from the clean patches, and the loop's": ", ".join(
                f"{np.linalg.norm(model - clean) / np.linalg.norm(clean):.4f}" for model in models
            ),
        }
