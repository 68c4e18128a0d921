"""Streamed and distributed tensors: peak memory, and time beside the same sweeps in memory.

    python -m benchmarks.large           small files
    python -m benchmarks.large --full    files of 2.6 and 10.5 GB, which it removes again

Writes large.json.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
from distributed import Client, LocalCluster, wait

import tuckeralt as ta
from tuckeralt.datasets import random_tucker

from . import release
from .measure import NUMPY, machine, table

RANK, SHAPE, BUDGET = (12, 11, 10), (700, 690, 680), "256MB"
# A process of its own, so that its peak is the command's alone.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
unit = 1 if sys.platform == "darwin" else 1024
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit)
"""


def write(path, tensor, copies=1, **layout):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(
            "x", (copies * len(tensor), *tensor.shape[1:]), tensor.dtype, **layout
        )
        for copy in range(copies):
            dataset[copy * len(tensor) : (copy + 1) * len(tensor)] = tensor


def compress(path):
    command = [sys.executable, "-m", "tuckeralt", "compress", path, "-o", path.with_suffix(".npz")]
    command += ["--rank", "12,11,10", "--memory", BUDGET, "--json", "--force"]
    lines = subprocess.check_output([sys.executable, "-c", PEAK, *command], text=True).splitlines()
    facts = json.loads(lines[0])
    return {
        "file": f"{path.stat().st_size / 1e9:.1f} GB",
        "peak resident": f"{int(lines[1]) / 1e6:.0f} MB",
        "seconds": f"{facts['seconds']:.1f}",
    } | {name: facts[name] for name in ("sweeps", "passes")}


def sweep(source, start, library=ta, **options):
    """The seconds and the passes of a sweep, and the objective."""
    result = library.hooi(source, RANK, init=start, tol=0, max_sweeps=4, **options)
    return np.mean(result.history.seconds), result.passes / 4, result.history.objective[-1]


def released_sweep(source, start, **options):
    old = release.load()
    return sweep(source, start, old, **options)[0] if old else np.nan


def bare_read(source):
    """One pass in slabs of about 16 MB, with no arithmetic."""
    step = (
        source.chunks[0]
        if getattr(source, "chunks", None)
        else max(1, 2**21 * len(source) // source.size)
    )
    for start in range(0, len(source), step):
        np.array(source[start : start + step], copy=isinstance(source, np.memmap) or None)


def streamed(name, source, tensor, start, repeats):
    samples = []
    for _ in range(repeats + 1):
        seconds, passes, objective = sweep(source, start, memory=BUDGET)
        memory, _, expected = sweep(tensor, start)
        np.testing.assert_allclose(objective, expected, rtol=1e-10)
        reads = passes * NUMPY.seconds(lambda: bare_read(source))[0]
        samples.append([seconds, released_sweep(source, start, memory=BUDGET), memory, reads])
    seconds, released, memory, reads = np.median(samples[1:], 0)
    return {
        "source": name,
        "streamed sweep": f"{seconds:.3g} s",
        "the release": f"{released:.3g} s",
        "in memory": f"{memory:.3g} s",
        "bare reads": f"{reads:.3g} s",
        "of the larger": f"{seconds / max(memory, reads):.2f}×",
    }


def on_dask(path, tensor, start, workers, repeats):
    def chunk(rows):
        return np.array(np.load(path, mmap_mode="r")[rows[0] : rows[-1] + 1])

    release.load()  # the workers inherit its path
    cluster = LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        rows = da.arange(len(tensor), chunks=-(-len(tensor) // 8))
        chunks = rows.chunks[0], *tensor.shape[1:]
        array = rows.map_blocks(
            chunk, chunks=chunks, new_axis=[1, 2], meta=tensor[:0, :0, :0]
        ).persist()
        wait(array)
        samples = [
            [sweep(array, start)[0], released_sweep(array, start), sweep(tensor, start)[0]]
            for _ in range(repeats + 1)
        ]
        began = time.perf_counter()
        ta.tucker(array, RANK)
        whole = time.perf_counter() - began
    seconds, released, memory = np.median(samples[1:], 0)
    return {
        "workers": workers,
        "sweep": f"{seconds:.3g} s",
        "the release": f"{released:.3g} s",
        "sweep in memory": f"{memory:.3g} s",
        "default call": f"{whole:.3g} s",
        "default call in memory": f"{NUMPY.seconds(lambda: ta.tucker(tensor, RANK))[0]:.3g} s",
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--full", dest="scale", action="store_const", const=1, default=0.3)
    parser.add_argument("--scale", type=float, help="of each side; 1 is full, the default 0.3")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--parts",
        nargs="+",
        default=["memory", "streamed", "dask"],
        choices=["memory", "streamed", "dask"],
    )
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    tensor, start = random_tucker([round(n * options.scale) for n in SHAPE], RANK, 2**-5)
    record, common = {part: [] for part in options.parts}, (tensor, start)
    with tempfile.TemporaryDirectory(dir=options.out) as name:
        hdf5, npy = Path(name).resolve() / "x.h5", Path(name).resolve() / "x.npy"
        for copies in (1, 4) if "memory" in record else ():
            write(hdf5, tensor, copies)
            record["memory"].append(compress(hdf5))
        np.save(npy, tensor)
        if "streamed" in record:
            for label, chunks in (
                ("HDF5", None),
                ("HDF5 in chunks", tuple(n // 10 for n in tensor.shape)),
            ):
                write(hdf5, tensor, chunks=chunks)
                with h5py.File(hdf5) as file:
                    record["streamed"].append(streamed(label, file["x"], *common, options.repeats))
            record["streamed"].append(
                streamed("memory map", np.load(npy, mmap_mode="r"), *common, options.repeats)
            )
        for workers in (1, 2) if "dask" in record else ():
            record["dask"].append(on_dask(npy, *common, workers, options.repeats))
    print("\n\n".join(map(table, record.values())))
    (options.out / "large.json").write_text(json.dumps({"machine": machine(), **record}, indent=1))


if __name__ == "__main__":
    main()
