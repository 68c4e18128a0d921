"""Packed files."""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import tuckeralt as ta

from .. import workloads
from ..measure import in_turn


def sizes(full, folder):
    """Bytes for float32 data, at a bound on the relative error"""
    cases = {"Indian Pines": workloads.pines()[:: 1 if full else 8].astype("f4", "C")}
    if full and folder:
        cases["wmag91"] = workloads.field(folder)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "x")
        for case, tensor in cases.items():
            for error in (0.1, 0.01, 0.001) if full else (0.01,):
                calls = {
                    "pack": partial(ta.pack, tensor, path, error=error),
                    "unpack": lambda: ta.load(path).to_tensor(),
                    "full HOSVD": partial(ta.hosvd, tensor, tensor.shape),
                }
                timed = in_turn(calls)
                row = {"data": case, "error": error, "ours": f"{path.stat().st_size:,}"}
                row["true error"] = f"{_error(tensor, timed['unpack'][1]):.5g}"
                if full and find_spec("imagecodecs"):
                    row |= {name: f"{_least(tensor, error, *pair):,}" for name, pair in _peers()}
                yield row | {name: f"{seconds:.2f} s" for name, (seconds, _) in timed.items()}


def _peers():
    import imagecodecs as codecs

    def by_psnr(tensor, size):
        return codecs.sperr_encode(tensor, 20 * np.log10(np.ptp(tensor) / size), "psnr")

    yield "SPERR", (by_psnr, lambda content, _: codecs.sperr_decode(content))
    yield (
        "SZ3",
        (
            lambda tensor, size: codecs.sz3_encode(tensor, mode="abs", abs=size),
            lambda content, tensor: codecs.sz3_decode(content, tensor.shape, tensor.dtype),
        ),
    )


def _least(tensor, error, encode, decode):
    """The peer's smallest file within the same bound, by bisection on its own setting."""
    typical, best = error * float(np.sqrt(np.mean(np.square(tensor, dtype=float)))), np.inf
    low, high = typical / 4, typical * 64
    for _ in range(11):
        content = encode(tensor, middle := (low * high) ** 0.5)
        if _error(tensor, decode(content, tensor)) <= error:
            low, best = middle, min(best, len(content))
        else:
            high = middle
    return best


def _error(tensor, model):
    return np.linalg.norm(tensor.astype(float) - model) / np.linalg.norm(tensor.astype(float))
