"""Decompose a tensor in an HDF5 file on several processes, each of which reads only its own slab.

    torchrun --standalone --nproc-per-node 2 several_processes.py run.h5 result.npz

If the file does not exist, a small one is made first. Where there are CUDA cards, each process
takes one. That path has not been run, since no GPU was available.
"""

import os
import sys

import h5py
import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor, Shard, init_device_mesh

import tuckeralt as ta

source, target = sys.argv[1:]
device = "cuda" if torch.cuda.is_available() else "cpu"
if device == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if device == "cuda" else "gloo")
index, count = dist.get_rank(), dist.get_world_size()

if index == 0 and not os.path.exists(source):
    with h5py.File(source, "w") as file:
        file["density"] = ta.datasets.random_tucker((121, 110, 100), (5, 4, 3), noise=1e-4)[0]
dist.barrier()

with h5py.File(source) as file:
    shape = file["density"].shape
    rows = -(-shape[0] // count)  # PyTorch rounds up, so the last slabs may be short or empty
    slab = torch.from_numpy(file["density"][index * rows : (index + 1) * rows]).to(device)

mesh = init_device_mesh(device, (count,))
stride = torch.empty(shape, device="meta").stride()
tensor = DTensor.from_local(slab, mesh, [Shard(0)], shape=shape, stride=stride)

result = ta.tucker(tensor, error=0.05)  # every process makes this call, and gets the same result
if index == 0:
    result.save(target)
    print(f"{count} processes found rank {result.rank}, with error {result.relative_error:.3f}")
dist.destroy_process_group()
