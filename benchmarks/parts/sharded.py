"""A DTensor on two processes, which gloo joins on the loopback interface."""

import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from threadpoolctl import threadpool_limits

import tuckeralt as ta
from tuckeralt.datasets import random_tucker

from ..measure import NUMPY, peak_memory

SHAPE, RANK = (600, 550, 500), (12, 11, 10)
SWEEPS, REPEATS = 4, 5
MOST_TIME, MOST_MEMORY = 1.3, 0.25  # of one process with two threads, and of a shard
_worker = {}


def sweeps(full, folder):
    """HOOI on the paper's real tensor: two one-thread processes, beside one with two threads"""
    tensor, start = random_tucker([n if full else n // 10 for n in SHAPE], RANK, 2**-5)
    with tempfile.TemporaryDirectory() as name, _two_processes(Path(name)) as on_both:
        np.save(path := Path(name) / "x.npy", tensor)
        for mode in range(3) if full else [0]:
            on_both(_load, path, mode)
            memory, with_start = np.max(on_both(_added_memory, start), 0)
            samples = []
            for _ in range(REPEATS + 1 if full else 2):
                seconds, objective = on_both(_on_shards, start)[0]
                with _threads(2):
                    alone = [_sweep(x, start) for x in (torch.from_numpy(tensor), tensor)]
                np.testing.assert_allclose(objective, alone[0][1], rtol=1e-10)
                samples.append([seconds, alone[0][0], alone[1][0]])
            seconds, on_torch, on_numpy = np.median(samples[1:], 0)
            ratio = seconds / min(on_torch, on_numpy)
            met = ratio <= MOST_TIME and max(memory, with_start) <= MOST_MEMORY
            yield {
                "sharded mode": mode,
                "sweep": f"{seconds:.3g} s",
                "one process, PyTorch": f"{on_torch:.3g} s",
                "one process, NumPy": f"{on_numpy:.3g} s",
                "of the faster": f"{ratio:.2f}×",
                "added memory, of a shard": f"{memory:.2f}",
                "with the default start": f"{with_start:.2f}",
                f"within {MOST_TIME}× and {MOST_MEMORY}": ("yes" if met else "no") if full else "",
            }


def _sweep(tensor, start):
    """The seconds of a sweep, and the objective that it reaches."""
    history = ta.hooi(tensor, RANK, init=start, tol=0, max_sweeps=SWEEPS).history
    return np.mean(history.seconds), history.objective[-1]


@contextmanager
def _threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _two_processes(folder):
    """Yields a function that calls its argument on both, and lists their answers."""
    with ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        pools = [
            stack.enter_context(ProcessPoolExecutor(1, context, _join, (rank, folder / "store")))
            for rank in range(2)
        ]

        def on_both(*call):
            futures = [pool.submit(*call) for pool in pools]
            return [future.result() for future in futures]

        yield on_both
        on_both(dist.destroy_process_group)


def _join(rank, path):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store, timeout = dist.FileStore(str(path), 2), timedelta(minutes=5)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timeout)


def _load(path, mode):
    from torch.distributed.tensor import DTensor, Shard, init_device_mesh

    whole = np.load(path, mmap_mode="r")
    slab = torch.from_numpy(np.array(np.array_split(whole, 2, mode)[dist.get_rank()], order="C"))
    strides = tuple(step // whole.itemsize for step in whole.strides)
    _worker["tensor"] = DTensor.from_local(
        slab, init_device_mesh("cpu", (2,)), [Shard(mode)], shape=whole.shape, stride=strides
    )


def _added_memory(start):
    """The peaks of HOOI from a given start and of `tucker` from its own, as shares of the shard."""
    tensor = _worker["tensor"]
    with _threads(1):
        with peak_memory(NUMPY) as given:
            _sweep(tensor, start)
        with peak_memory(NUMPY) as own:
            ta.tucker(tensor, RANK, tol=0, max_sweeps=2)
    return np.divide(given + own, tensor.to_local().nbytes)


def _on_shards(start):
    with _threads(1):
        return _sweep(_worker["tensor"], start)
