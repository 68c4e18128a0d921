"""A DTensor on two and three real processes, against the textbook and against one process."""

import os
import socket
import subprocess
import sys
from math import prod
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt_backends._torch import TorchBackend

from .. import textbook
from .gloo import LOOPBACK, TIMEOUT, sharded, traffic

SHAPE, RANK = (13, 11, 10), (4, 3, 2)
X = textbook.low_rank(SHAPE, RANK, noise=0.02)
LARGE_SHAPE = 90, 100, 110  # it is reduced in several blocks


def same(results):
    """The result that every process got, bit for bit, in plain tensors."""
    first = results[0]
    for other in results:
        assert type(other.core) is torch.Tensor
        assert (other.relative_error, other.history.kkt) == (
            first.relative_error,
            first.history.kkt,
        )
        assert torch.equal(other.core, first.core)
        assert all(map(torch.equal, other.factors, first.factors))
    return first


def model(result):
    return result.to_tensor().numpy()


def true_error(x, result):
    return np.linalg.norm(x - model(result)) / np.linalg.norm(x)


def large(dtype=np.float64, noise=1e-3):
    return textbook.low_rank(LARGE_SHAPE, (6, 5, 4), dtype, noise)


# The same steps as on one process.


@settings(max_examples=20)
@given(st.data())
def test_sweeps_are_the_textbooks_however_the_tensor_is_cut(job, data):
    shape = data.draw(st.lists(st.integers(4, 7), min_size=3, max_size=4))
    count, mode = data.draw(st.integers(2, 3)), data.draw(st.integers(0, len(shape) - 1))
    cuts = sorted(data.draw(st.integers(0, shape[mode])) for _ in range(count - 1))
    lengths = np.diff([0, *cuts, shape[mode]]).tolist()
    dtype, is_asi = data.draw(st.sampled_from([float, complex])), data.draw(st.booleans())
    rank = [data.draw(st.integers(2, 3)) for _ in shape]
    x, start = textbook.gaussian(shape, dtype), textbook.orthonormal(shape, rank, dtype)
    x = np.asarray(x, order=data.draw(st.sampled_from("CF")))
    method, step = (ta.asi, textbook.asi_step) if is_asi else (ta.hooi, textbook.hooi_step)

    def work(mesh):
        return method(sharded(x, mesh, mode, lengths), rank, init=start, tol=0, max_sweeps=2)

    result = same(job.run(count, work))
    expected = [factors for factors, _ in textbook.sweeps(x, start, step, 2)]
    assert_allclose(result.history.objective, [textbook.objective(x, f) for f in expected], 1e-10)
    for factor, wanted in zip(result.factors, expected[-1], strict=True):
        assert textbook.distance(factor.numpy(), wanted) < 1e-8


CALLS = {
    "tucker": lambda x: ta.tucker(x, RANK),
    "bound": lambda x: ta.tucker(x, error=0.2),
    "restarts": lambda x: ta.tucker(x, 2, restarts=1, tol=1e-9),
    "fixed": lambda x: ta.tucker(x, RANK, init=textbook.orthonormal(SHAPE, RANK), fixed=0),
    "one mode": lambda x: ta.tucker(x, 3, modes=0),
    "two modes": lambda x: ta.hooi(x, (2, 4), modes=(2, 0)),
    "full rank": lambda x: ta.tucker(x, SHAPE),
    "svd": lambda x: ta.hooi(x, (9, 9, 9), solver="svd", tol=0, max_sweeps=2),
    "jacobi": lambda x: ta.hooi(x, RANK, order="jacobi", accelerate="locg"),
    "asi": lambda x: ta.asi(x, RANK, init="random"),
    "hosvd": lambda x: ta.hosvd(x, RANK),
    "st-hosvd": lambda x: ta.hosvd(x, error=0.2, sequential=True),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("count", "mode", "dtype"), [(2, 0, float), (3, 2, complex)])
def test_each_call_gives_the_result_of_one_process(job, name, count, mode, dtype):
    x, call = textbook.low_rank(SHAPE, RANK, dtype, 0.02), CALLS[name]
    result = same(job.run(count, lambda mesh: call(sharded(x, mesh, mode))))
    alone = call(torch.from_numpy(x))
    assert result.rank == alone.rank
    assert result.sweeps == alone.sweeps or name == "restarts"  # whose two runs tie
    assert_allclose(model(result), model(alone), atol=1e-8)
    assert_allclose(result.relative_error, true_error(x, result), atol=1e-12)


@pytest.mark.parametrize(("rank", "modes"), [(RANK, None), ((3,), [1]), ((9, 9), [0, 2])])
def test_a_non_negative_model(job, rank, modes):
    x = textbook.non_negative(SHAPE, (9, 9, 9), 0.01)
    options = {"modes": modes, "tol": 0, "max_sweeps": 4}
    results = job.run(3, lambda mesh: ta.non_negative_tucker(sharded(x, mesh, 1), rank, **options))
    alone = ta.non_negative_tucker(x, rank, **options)
    # The start minimises a cost that is not smooth, which magnifies differences in rounding:
    # a change of 1e-15 in the entries moves the error of four sweeps by up to a fifth.
    assert same(results).relative_error == pytest.approx(alone.relative_error, rel=0.25)
    options["init"] = alone.factors
    results = job.run(3, lambda mesh: ta.non_negative_tucker(sharded(x, mesh, 1), rank, **options))
    assert_allclose(
        model(same(results)), ta.non_negative_tucker(x, rank, **options).to_tensor(), atol=1e-8
    )


def test_the_residual_and_the_diagnostics(job):
    factors = textbook.orthonormal(SHAPE, RANK)

    def work(mesh):
        x = sharded(X, mesh, 1)
        best, values = ta.hooi(x, RANK), ta.diagnostics.singular_values(x, 1)
        return ta.kkt_residual(x, factors), values, ta.diagnostics.check(x, best).local_maximum

    for residual, values, is_maximum in job.run(3, work):
        assert_allclose(residual, textbook.kkt(X, factors))
        assert_allclose(values, np.linalg.svd(textbook.unfold(X, 1), compute_uv=False))
        assert is_maximum


@pytest.mark.parametrize("mode", [0, 2])
def test_a_tensor_of_many_blocks_in_uneven_shards(job, mode):
    lengths = [LARGE_SHAPE[mode] - 31, 0, 31]

    def work(mesh):
        x = sharded(large(), mesh, mode, lengths)
        parts = ta.non_negative_tucker(x, 3, modes=0, init="random", tol=0, max_sweeps=2)
        return ta.hosvd(x, (6, 5, 4)), ta.tucker(x, error=0.15), parts

    x = large()
    classic, bounded, parts = map(same, zip(*job.run(3, work), strict=True))
    for factor, wanted in zip(classic.factors, textbook.hosvd(x, (6, 5, 4)), strict=True):
        assert textbook.distance(factor.numpy(), wanted) < 1e-10
    assert true_error(x, bounded) <= 0.15  # above the noise, in which nearby ranks would tie
    assert bounded.rank == ta.tucker(x, error=0.15).rank
    alone = ta.non_negative_tucker(x, 3, modes=0, init="random", tol=0, max_sweeps=2)
    assert_allclose(model(parts), alone.to_tensor(), atol=1e-10)


def test_pytorch_leaves_the_last_shard_empty(job):
    x = textbook.gaussian((4, 6, 5))
    result = same(job.run(3, lambda mesh: ta.hosvd(sharded(x, mesh, 0), 2)))
    assert_allclose(model(result), ta.hosvd(x, 2).to_tensor(), atol=1e-12)


@pytest.mark.parametrize("mode", [0, 2])
def test_a_tiny_error_keeps_its_digits(job, mode):
    x = textbook.hilbert(30)
    result = same(job.run(2, lambda mesh: ta.tucker(sharded(x, mesh, mode), error=1e-12)))
    assert_allclose(result.relative_error, true_error(x, result), rtol=0.01)
    assert result.relative_error <= 1e-12
    assert sorted(result.rank) == sorted(ta.tucker(x, error=1e-12).rank)  # it is symmetric


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_all_shards_are_scaled_alike(job, scale):
    x = X * np.geomspace(1, 1e-6, SHAPE[0])[:, None, None]
    result = same(job.run(3, lambda mesh: ta.hooi(sharded(x * scale, mesh, 0), RANK)))
    assert_allclose(model(result), scale * ta.hooi(x, RANK).to_tensor(), atol=1e-8 * scale)


@pytest.mark.parametrize(
    ("stored", "dtype"),
    [(torch.int16, None), (torch.bfloat16, None), (torch.float64, "float32"), (torch.cfloat, None)],
)
def test_other_dtypes(job, stored, dtype):
    x = torch.from_numpy(1000 * X).to(stored)
    result = same(job.run(2, lambda mesh: ta.tucker(sharded(x, mesh, 1), RANK, dtype=dtype)))
    alone = ta.tucker(x, RANK, dtype=dtype)
    assert result.core.dtype == alone.core.dtype
    assert_allclose(model(result), model(alone), atol=0.05)


def test_a_redistributed_and_a_conjugated_tensor_are_read_and_not_changed(job):
    x = textbook.low_rank(SHAPE, RANK, complex, 0.02)

    def work(mesh):
        from torch.distributed.tensor import Replicate

        cut = sharded(X, mesh, 0)
        whole = cut.redistribute(placements=[Replicate()], async_op=True)
        conjugated = sharded(torch.from_numpy(x).conj(), mesh, 1, [5, 6])
        results = [ta.hooi(each, RANK) for each in (cut, whole, conjugated)]
        assert torch.equal(cut.to_local(), sharded(X.copy(), mesh, 0).to_local())
        return results

    results = map(same, zip(*job.run(2, work), strict=True))
    for result, tensor in zip(results, [X, X, x.conj()], strict=True):
        assert_allclose(model(result), ta.hooi(tensor, RANK).to_tensor(), atol=1e-8)


# What is sent.


@pytest.mark.parametrize(("count", "mode"), [(2, 0), (3, 1), (3, 2)])
def test_the_traffic_of_a_sweep(job, count, mode):
    rank = 6, 5, 4
    start = textbook.orthonormal(LARGE_SHAPE, rank)

    def work(mesh):
        x, logs = sharded(large(), mesh, mode), []
        for sweeps in 2, 4:
            with traffic() as calls:
                result = ta.hooi(x, rank, init=start, tol=0, max_sweeps=sweeps)
            logs.append(calls)
        return logs, result.passes

    (short, long), passes = job.run(count, work)[0]
    assert passes == ta.hooi(large(), rank, init=start, tol=0, max_sweeps=4).passes
    two_sweeps = long[len(short) - 3 : -3]  # the last three bring the result, and confirm it
    assert [name for name, _ in two_sweeps] == ["broadcast", "broadcast", "reduce"] * 6
    sizes = [8 * (n * prod(rank) // k + 1) for n, k in zip(LARGE_SHAPE, rank, strict=True)]
    assert [size for name, size in two_sweeps if name == "reduce"] == 2 * sizes
    factors = 8 * sum(n * k for n, k in zip(LARGE_SHAPE, rank, strict=True))
    commands = sum(size for name, size in two_sweeps if name == "broadcast")
    assert commands <= 2 * (2 * factors + 3 * 1000)
    assert sum(size for _, size in long) < 8 * prod(LARGE_SHAPE) / 16


def test_a_term_larger_than_a_slab_is_never_formed(job):
    shape, rank = (6, 40, 50), (4, 24, 30)
    x, start = textbook.gaussian(shape), textbook.orthonormal(shape, rank)

    def work(mesh):
        sizes, product = [], TorchBackend.mode_product

        def noted(*arguments):
            sizes.append((out := product(*arguments)).numel())
            return out

        cut = sharded(textbook.gaussian(shape), mesh, 0)
        as_if_large = mock.patch.multiple("tuckeralt._sharded.tensor", SMALL=64, MIN_BLOCK=64)
        with as_if_large, mock.patch.object(TorchBackend, "mode_product", noted):
            result = ta.hooi(cut, rank, init=start, tol=0, max_sweeps=1, backend="torch")
        return result.history.objective[0], max(sizes)

    ((expected, _),) = textbook.sweeps(x, start, textbook.hooi_step, 1)
    for objective, largest in job.run(3, work):
        assert_allclose(objective, textbook.objective(x, expected))
        assert largest <= x.size / 3


@pytest.mark.parametrize(("mode", "noise"), [(0, 1e-3), (1, 1e-12)])
def test_a_tall_unfolding_is_not_gathered(job, mode, noise):
    def make():
        return textbook.low_rank((3000, 8, 9), (3, 8, 9), complex, noise)

    def work(mesh):
        x = sharded(make(), mesh, mode)
        with traffic() as calls:
            options = {"modes": 0, "init": "random", "callback": lambda _: False}
            results = [method(x, 3, **options) for method in (ta.tucker, ta.hooi, ta.asi)]
        return results, max(size for name, size in calls if name != "all_to_all_single")

    x = make()
    values = np.linalg.svd(textbook.unfold(x, 0), compute_uv=False)
    for results, largest in job.run(2, work):
        assert largest < x.nbytes / 4
        for result in results:
            assert_allclose(
                true_error(x, result), np.hypot.reduce(values[3:]) / np.hypot.reduce(values), 1e-3
            )


def test_the_example_runs_under_torchrun(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    command += ["--master-addr", "127.0.0.1", "--master-port", str(port)]
    command += [Path(__file__).parents[2] / "examples" / "several_processes.py", "x.h5", "x.npz"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "CUDA_VISIBLE_DEVICES": ""}
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    ) as torchrun:
        try:
            printed = torchrun.communicate(timeout=3 * TIMEOUT)[0]
        finally:
            torchrun.terminate()  # which, unlike kill, lets it end its processes
    assert torchrun.returncode == 0
    assert printed.count("2 processes found rank (5, 4, 3)") == 1
    with h5py.File(tmp_path / "x.h5") as file:
        x = file["density"][:]
    assert np.linalg.norm(x - ta.load(tmp_path / "x.npz").to_tensor()) < 0.05 * np.linalg.norm(x)
