"""Sparse tensors."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pyttb

import tuckeralt as ta
from tuckeralt._bench.contenders import SWEEPS, stopwatch
from tuckeralt_backends._cpu.kernels import Absent

from ..measure import NUMPY, in_turn, peak_memory

RANK = 10


def sweeps(full, folder):
    """Sparse data at rank 10"""
    for name in ("flights3", "codex_m") if folder else ():
        read = ta.read_tensor(folder / f"{name}.npz")
        tensor = ta.SparseTensor(read.coords, read.values.astype(float), read.shape)
        with peak_memory(NUMPY) as peak:
            ta.tucker(tensor, RANK)
        seconds, result = in_turn({"": lambda x=tensor: ta.tucker(x, RANK)})[""]
        sweep = np.median(ta.hooi(tensor, RANK, init=result, tol=0, max_sweeps=20).history.seconds)
        row = {"tensor": name, "default call": f"{seconds:.3g} s"}
        row |= {"error": f"{result.relative_error:.6f}", "added memory": f"{peak[0] / 1e6:.0f} MB"}
        row |= {"HOOI sweep": f"{sweep:.3g} s"}
        if full and name == "flights3":  # on the other, pyttb asks for 22 GiB
            theirs = _pyttb_sweep(tensor, result.factors)
            row |= {"pyttb's": f"{theirs:.3g} s", "speed": f"{theirs / sweep:.0f}×"}
        yield row


def kernel(full, folder):
    """The compiled sparse product against SciPy's, at rank 10"""
    for name in ("flights3", "codex_m") if folder else ():
        read = ta.read_tensor(folder / f"{name}.npz")
        tensor = ta.SparseTensor(read.coords, read.values.astype(float), read.shape)
        calls = {"tucker": partial(ta.tucker, tensor, RANK)} if full else {}
        calls["20 HOOI sweeps"] = partial(ta.hooi, tensor, RANK, init="random", **_sweeps(20))
        yield from (_with_and_without(name, *pair) for pair in calls.items())
    rng = np.random.default_rng(0)
    coords = np.unravel_index(rng.choice(200**3, 160_000, replace=False), (200,) * 3)
    call = partial(ta.complete, coords, rng.standard_normal(160_000), RANK, init="random")
    yield _with_and_without("2% of 200³", "3 sweeps of complete", partial(call, **_sweeps(3)))


def _sweeps(count):
    return {"tol": 0, "max_sweeps": count}


def _with_and_without(tensor, label, call):
    def by_scipy():
        with patch("tuckeralt_backends._sparse.kernels", Absent()):
            return call()

    compiled, plain = (seconds for seconds, _ in in_turn({1: call, 0: by_scipy}).values())
    row = {"tensor": tensor, "call": label, "compiled": f"{compiled:.3g} s"}
    return row | {"SciPy": f"{plain:.3g} s", "speed": f"{plain / compiled:.2f}×"}


def _pyttb_sweep(tensor, start):
    held = pyttb.sptensor(tensor.coords.T.copy(), tensor.values[:, None].copy(), tensor.shape)
    with stopwatch("fitdelta") as sweep:
        pyttb.tucker_als(held, RANK, stoptol=0, maxiters=SWEEPS, init=list(start))
    return sweep()


def growth(full, folder):
    """Random nonzeros in a cube, at rank 4"""
    rng = np.random.default_rng(0)
    cases = [(10**6, 10**4), (10**6, 10**5), (10**3, 10**5), (10**3, 10**6)]
    for side, count in cases if full else [(10**4, 10**3)]:
        coords, values = rng.integers(0, side, (3, count)), rng.standard_normal(count)
        tensor = ta.SparseTensor(coords, values, (side,) * 3)
        with peak_memory(NUMPY) as peak:
            seconds, result = NUMPY.seconds(lambda x=tensor: ta.tucker(x, 4))
        yield {
            "side": side,
            "nonzeros": count,
            "default call": f"{seconds:.3g} s",
            "sweeps": result.sweeps,
            "a sweep": f"{np.median(result.history.seconds):.3g} s",
            "added memory": f"{peak[0] / 1e6:.0f} MB",
        }
