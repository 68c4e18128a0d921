"""Three real processes, joined by gloo on the loopback interface, that run what a test sends."""

import multiprocessing
import os
import pickle
import sys
import traceback
import warnings
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from unittest import mock

import cloudpickle
import numpy as np
import torch
import torch.distributed as dist

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
TIMEOUT = 60  # seconds, for a collective. A test waits twice as long for its answers
MEMBERS = {2: [1, 2], 3: [0, 1, 2]}  # in the pair, the first process is not rank 0 of the job
COLLECTIVES = {"broadcast": 0, "reduce": 0, "all_reduce": 0, "gather": 0, "all_to_all_single": 1}
"""Those that gloo and NCCL both have, with the position of the tensor that each sends."""


class Job:
    def __init__(self, folder):
        context = multiprocessing.get_context("spawn")
        self._pipes, self._workers = [], []
        for rank in range(3):
            ours, theirs = context.Pipe()
            worker = context.Process(target=_serve, args=(rank, folder, theirs), daemon=True)
            worker.start()
            theirs.close()
            self._pipes.append(ours)
            self._workers.append(worker)

    def outcomes(self, count, work):
        """The value or the error of `work(mesh)` on each of `count` processes."""
        pipes = [self._pipes[rank] for rank in MEMBERS[count]]
        for pipe in pipes:
            pipe.send_bytes(cloudpickle.dumps((count, work)))
        if not all(pipe.poll(2 * TIMEOUT) for pipe in pipes):
            self.close()
            raise TimeoutError("a process hangs")
        return [pipe.recv() for pipe in pipes]

    def run(self, count, work):
        """The values, where no process may fail."""
        outcomes = self.outcomes(count, work)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return outcomes

    def close(self):
        for worker in self._workers:
            worker.kill()
            worker.join()


def _serve(rank, folder, pipe):
    from torch.distributed.device_mesh import DeviceMesh

    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    timeout, store = timedelta(seconds=TIMEOUT), dist.FileStore(str(folder / "store"), 3)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=3, timeout=timeout)
    groups = {count: dist.new_group(ranks, timeout) for count, ranks in MEMBERS.items()}
    meshes = {n: DeviceMesh.from_group(groups[n], "cpu") for n in MEMBERS if rank in MEMBERS[n]}
    warnings.simplefilter("error", RuntimeWarning)
    while True:
        count, work = pickle.loads(pipe.recv_bytes())
        try:
            outcome = work(meshes[count])
        except Exception as error:
            error.add_note(traceback.format_exc())
            outcome = error
        pipe.send_bytes(pickle.dumps(outcome))


def sharded(array, mesh, mode, lengths=None):
    """A DTensor of an array that every process has. By default it is cut as PyTorch cuts it."""
    from torch.distributed.tensor import DTensor, Shard, distribute_tensor

    whole = torch.from_numpy(array) if isinstance(array, np.ndarray) else array
    if lengths is None:
        return distribute_tensor(whole, mesh, [Shard(mode)], src_data_rank=None)
    local = whole.split(lengths, mode)[mesh.get_local_rank()]
    return DTensor.from_local(local, mesh, [Shard(mode)], shape=whole.shape, stride=whole.stride())


@contextmanager
def traffic():
    """Yields a list that gets the name of each collective, and the bytes handed to it."""
    calls = []

    def counting(name, real):
        def collective(*arguments, **keywords):
            calls.append((name, arguments[COLLECTIVES[name]].nbytes))
            return real(*arguments, **keywords)

        return collective

    with ExitStack() as stack:
        for name in COLLECTIVES:
            stack.enter_context(mock.patch.object(dist, name, counting(name, getattr(dist, name))))
        yield calls
