"""Streamed and distributed tensors."""

import os
import re
import signal
import threading
from collections import deque
from itertools import product

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt._tensors.blocks import block_shape, everything, tiles
from tuckeralt._tensors.budget import parse_bytes
from tuckeralt._tensors.distributed import Distributed
from tuckeralt._tensors.stacks import LocalDask

from .. import textbook as tb

SHAPE, RANK = (48, 44, 40), (5, 4, 3)
X = tb.low_rank(SHAPE, RANK, complex, 0.02)
CALLS = {
    "tucker": lambda x, **o: ta.tucker(x, RANK, **o),
    "st-hosvd": lambda x, **o: ta.hooi(x, RANK, init="st-hosvd", tol=0, max_sweeps=3, **o),
    "asi": lambda x, **o: ta.asi(x, RANK, init="random", tol=0, max_sweeps=3, **o),
    "locg": lambda x, **o: ta.asi(
        x, RANK, accelerate="locg", order="jacobi", tol=0, max_sweeps=2, **o
    ),
    "one mode": lambda x, **o: ta.tucker(x, 2, modes=[1], **o),
    "hosvd": lambda x, **o: ta.hosvd(x, RANK, **o),
    "error": lambda x, **o: ta.tucker(x, error=0.99, **o),
}


def same(result, expected):
    assert result.rank == expected.rank
    assert_allclose(result.history.objective, expected.history.objective, rtol=1e-10)
    assert result.relative_error == pytest.approx(expected.relative_error, rel=1e-6, abs=1e-15)
    assert_allclose(result.to_tensor(), expected.to_tensor(), atol=1e-9 * abs(expected.core).max())


class Watched:
    """A source that counts what is read, and can fail."""

    def __init__(self, array, chunks=None, fails_after=np.inf):
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, chunks
        self.passes, self.regions, self.fails_after = 0, [], fails_after

    def __getitem__(self, region):
        if self.passes > self.fails_after:
            raise OSError("the disk is gone")
        self.regions.append(region)
        self.passes += self.array[region].size / self.array.size
        return self.array[region].copy()


@pytest.fixture(params=["memmap", "fortran", "hdf5", "zarr"])
def stored(request, tmp_path):
    if request.param == "hdf5":
        with h5py.File(tmp_path / "x.h5", "w") as file:
            yield file.create_dataset("x", data=X, chunks=(7, 9, 40))
    elif request.param == "zarr":
        yield zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(24, 22, 10))
    else:
        np.save(tmp_path / "x.npy", np.asfortranarray(X) if request.param == "fortran" else X)
        yield np.load(tmp_path / "x.npy", mmap_mode="r")


@pytest.mark.parametrize("call", CALLS)
def test_streaming_gives_the_same_history(stored, call):
    same(CALLS[call](stored, memory="3MB"), CALLS[call](X))


def test_a_tight_budget_narrows_the_search_for_ranks():
    tight, free = ta.tucker(Watched(X), error=0.95, memory="1MB"), ta.tucker(X, error=0.95)
    assert tb.true_error(X, *tight) <= 0.95
    assert tight.rank == free.rank


def test_the_figure_in_a_refusal_would_do_and_is_kept_to():
    tensor = tb.low_rank((120, 110, 100), (20, 18, 16), noise=0.003)
    source = Watched(tensor)
    with pytest.raises(ValueError, match="would do") as refusal:
        ta.tucker(source, (20, 18, 16), memory="100kB")
    assert not source.regions
    least = int(re.search(r"(\d+)kB would do", str(refusal.value))[1]) * 1000
    for memory in least, 2 * least, 5 * least:
        source.regions = deque(maxlen=0)
        assert tb.peak_bytes(lambda m=memory: ta.tucker(source, (20, 18, 16), memory=m)) < memory
        same(ta.hooi(source, (20, 18, 16), memory=memory), ta.hooi(tensor, (20, 18, 16)))


@pytest.mark.parametrize(
    ("shape", "rank", "options"),
    [
        ((60, 55, 100), (40, 40, 2), {}),  # one C is much larger than the core
        ((1500, 24, 20), 4, {"init": "random", "solver": "iterative"}),
        ((70, 66, 60), 16, {"init": "random", "accelerate": "locg"}),
        ((9, 8, 7), 9, {"accelerate": "locg"}),
    ],
)
def test_the_least_budget_holds_the_largest_temporary(shape, rank, options):
    source, memory = Watched(np.random.default_rng(0).random(shape)), "1kB"
    source.regions = deque(maxlen=0)

    def call():
        return ta.hooi(source, rank, memory=memory, tol=0, max_sweeps=2, **options)

    with pytest.raises(ValueError, match="would do") as refusal:
        call()
    assert not source.passes
    memory = re.search(r"(\w+) would do", str(refusal.value))[1]
    assert tb.peak_bytes(call) < parse_bytes(memory)


@pytest.mark.parametrize("long", [0, 2])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_long_mode_needs_no_room_for_its_gram_matrix(long, init):
    tensor = np.ascontiguousarray(
        np.moveaxis(tb.low_rank((1500, 44, 40), (4, 4, 4), noise=1e-3), 0, long)
    )
    source, options = Watched(tensor), {"init": init, "tol": 0, "max_sweeps": 2}
    source.regions = deque(maxlen=0)
    assert tb.peak_bytes(lambda: ta.tucker(source, 4, memory="4MB", **options)) < 4e6
    streamed, whole = ta.tucker(source, 4, memory="4MB", **options), ta.tucker(tensor, 4, **options)
    assert streamed.relative_error == pytest.approx(whole.relative_error, 1e-6)
    with pytest.raises(ValueError, match="would do"):  # its Gram matrix alone takes 18 MB
        ta.hosvd(source, 4, memory="4MB")


def test_reads_follow_the_chunks_and_are_few():
    tensor = tb.low_rank((96, 80, 64), RANK, noise=0.01)
    source = Watched(tensor, chunks=(8, 8, 16))
    result = ta.tucker(source, RANK, memory="8MB", tol=0, max_sweeps=4)
    assert result.passes == 6
    assert source.passes == pytest.approx(7)  # the norm, the checks and the Gram matrix share one
    assert all(
        cut.start % step == 0
        for r in source.regions
        for cut, step in zip(r, source.chunks, strict=True)
    )


@pytest.mark.parametrize("wrap", [Watched, lambda x: da.from_array(x, chunks=13)])
def test_hard_values_in_slabs(wrap):
    for tensor, rank in (tb.hilbert(40), 12), (1e-200 * X, RANK), ((abs(X) * 200).astype("u1"), 2):
        same(ta.hosvd(wrap(tensor), rank, memory="2MB"), ta.hosvd(tensor, rank))
    with pytest.raises(ValueError, match="NaN"):
        ta.tucker(wrap(np.where(abs(X) == abs(X).max(), np.nan, X)), RANK)
    with pytest.raises(ValueError, match="whole tensor in memory"):
        ta.tucker(wrap(X), RANK, mask=np.ones(SHAPE, bool))


def test_a_failing_read_surfaces_and_leaves_no_thread():
    before = set(threading.enumerate())
    with pytest.raises(OSError, match="the disk is gone"):
        ta.hooi(Watched(X, fails_after=5.3), RANK, memory="1MB", tol=0, max_sweeps=9)
    assert set(threading.enumerate()) <= before


def test_changes_to_a_copy_on_write_map_survive(tmp_path):
    np.save(tmp_path / "x.npy", np.zeros(SHAPE, complex))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="c")
    mapped[:] = X
    same(ta.tucker(mapped, RANK), ta.tucker(X, RANK))
    assert np.array_equal(mapped, X)


@given(
    data=st.data(),
    shape=st.lists(st.integers(1, 12), min_size=2, max_size=4),
    entries=st.integers(1, 2000),
)
def test_blocks_cover_a_tensor_once(data, shape, entries):
    order = data.draw(st.permutations(range(len(shape))))
    whole, grain = (
        order[: data.draw(st.integers(0, 1))],
        [data.draw(st.integers(1, 14)) for _ in shape],
    )
    block, covered = (
        block_shape(shape, entries, order, whole, grain, {order[-1]: 5}),
        np.zeros(shape),
    )
    for region in tiles(everything(shape), block, order):
        covered[region] += 1
    assert np.all(covered == 1)
    assert all(block[mode] == shape[mode] for mode in whole)
    assert np.prod(block) <= max([entries, *(shape[mode] for mode in whole)])


UNEVEN = (20, 1, 27), (44,), (9, 31)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(("call", "memory"), list(product(CALLS, [None, "20kB"])))
def test_dask_gives_the_same_history(call, memory, monkeypatch):
    monkeypatch.setattr(LocalDask, "describes", lambda _: False)  # as if there were a cluster
    same(CALLS[call](da.from_array(X, chunks=UNEVEN), memory=memory), CALLS[call](X))


def test_chunks_of_different_sizes_add_up_to_a_product():
    tensor, options = np.random.default_rng(0).random((200, 100, 50)), {"tol": 0, "max_sweeps": 2}
    chunked, whole = (
        ta.non_negative_tucker(x, 3, modes=0, init="random", **options)
        for x in (da.from_array(tensor, chunks=(200, (80, 20), 50)), tensor)
    )
    assert chunked.relative_error == pytest.approx(whole.relative_error, 1e-10)


def test_a_cluster_survives_the_loss_of_a_worker(client, monkeypatch):
    import dask

    gathered, array = [], Distributed.array
    monkeypatch.setattr(
        Distributed, "array", lambda self: gathered.append(self.size) or array(self)
    )
    workers = client.run(os.getpid)
    assert len(set(workers.values()) - {os.getpid()}) == 2

    def kill(iterate):
        if iterate.sweeps == 2:
            os.kill(min(workers.values()), signal.SIGKILL)

    options = {"tol": 0, "max_sweeps": 4}
    with dask.config.set(scheduler=client), client.as_current():
        # So small a budget keeps the shared products on the workers, where one is lost.
        result = ta.hooi(
            da.from_array(X, chunks=UNEVEN), RANK, memory="200kB", callback=kill, **options
        )
    same(result, ta.hooi(X, RANK, **options))
    assert min(workers.values()) not in client.run(os.getpid).values()
    assert max(gathered, default=0) < X.size / 50


def test_what_dask_cannot_serve():
    array = da.from_array(X, chunks=20)
    with pytest.raises(ValueError, match="NumPy back end"):
        ta.tucker(array, 2, backend="torch")
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ta.tucker(array[array[:, 0, 0].real > 0], 2)


def test_two_long_modes_need_less_than_the_tensor():
    tensor = tb.low_rank((1200, 1200, 2), (8, 8, 2), noise=1e-3)
    source = Watched(tensor)
    source.regions = deque(maxlen=0)
    assert tb.peak_bytes(lambda: ta.tucker(source, (8, 8, 2), memory="11MB")) < 11e6
    result = ta.tucker(source, (8, 8, 2), memory="11MB")
    assert result.relative_error == pytest.approx(ta.tucker(tensor, (8, 8, 2)).relative_error)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_file_with_a_chunk_for_each_snapshot_is_read_five_times_at_most(dtype):
    t, x, y, z = np.ix_(np.linspace(0, 1, 96), *[np.linspace(0, 1, 40)] * 3)
    squares = (x - 0.3 - 0.4 * t) ** 2 + (y - 0.5 - 0.2 * np.sin(6 * t)) ** 2 + (z - t / 2) ** 2
    tensor, reads = np.exp(-squares / 0.1).astype(dtype), np.zeros(96, int)

    class Snapshots:
        shape, dtype, chunks = tensor.shape, tensor.dtype, (1, 40, 40, 40)

        def __getitem__(self, region):
            reads[region[0]] += 1
            return tensor[region]

    result = ta.tucker(Snapshots(), error=1e-3, memory=tensor.nbytes // 3)
    assert tb.true_error(tensor, *result) <= 1e-3
    assert reads.max() <= 5


def test_a_tight_budget_is_enough_for_a_bound_that_a_low_rank_meets():
    matrix = tb.low_rank((600, 500), (3, 3))
    matrix += 0.01 * matrix.std() * np.random.default_rng(0).standard_normal(matrix.shape)
    assert ta.tucker(matrix, error=0.1, memory="2MB").rank == ta.tucker(matrix, error=0.1).rank


def test_ranks_from_the_noise_follow_the_chunks_too():
    tensor = tb.low_rank((80, 30, 30, 30), (3, 3, 3, 3))
    tensor += 0.01 * tensor.std() * np.random.default_rng(0).standard_normal(tensor.shape)
    source = Watched(tensor, chunks=(1, 30, 30, 30))
    assert ta.tucker(source, "auto", memory="8MB").rank == (3, 3, 3, 3)
    assert source.passes < 12
