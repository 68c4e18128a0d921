"""A DTensor on two and three real processes, against the textbook and against one process."""

import inspect
import io
import os
import socket
import subprocess
import sys
import warnings
from contextlib import nullcontext, redirect_stderr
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
from tuckeralt_backends._numpy import NumpyBackend
from tuckeralt_backends._torch import TorchBackend

from .. import textbook
from .gloo import LOOPBACK, TIMEOUT, Job, sharded, traffic

SHAPE, RANK = (13, 11, 10), (4, 3, 2)
X = textbook.low_rank(SHAPE, RANK, noise=0.02)
LARGE_SHAPE = 90, 100, 110  # it is reduced in several blocks


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    job = Job(tmp_path_factory.mktemp("gloo"))
    yield job
    job.close()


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


def refused(outcomes, kind, words):
    assert all(type(error) is kind and words in str(error) for error in outcomes), outcomes
    assert len(set(map(str, outcomes))) == 1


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
    two_sweeps = long[len(short) - 2 : -2]  # the last two broadcasts bring the result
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
        as_if_large = mock.patch.multiple("tuckeralt._tensors.sharded", SMALL=64, MIN_BLOCK=64)
        with as_if_large, mock.patch.object(TorchBackend, "mode_product", noted):
            result = ta.hooi(cut, rank, init=start, tol=0, max_sweeps=1)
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


# The processes agree.


def test_processes_that_round_differently_get_one_result(job):
    def work(mesh):
        product, eigh = NumpyBackend.mode_product, NumpyBackend.eigh

        def other_signs(*arguments, **keywords):
            values, vectors = eigh(*arguments, **keywords)
            return values, -vectors

        unlike = mock.patch.multiple(
            NumpyBackend, eigh=other_signs, mode_product=lambda *a: product(*a) * (1 + 2e-16)
        )
        with unlike if mesh.get_local_rank() == 1 else nullcontext():
            return ta.tucker(sharded(X, mesh, 0), RANK, init="random", seed=None, tol=1e-13)

    result = same(job.run(3, work))
    assert textbook.kkt(X, [factor.numpy() for factor in result.factors]) < 1e-12


def test_any_callback_stops_all_and_each_sees_every_iterate(job):
    def work(mesh):
        x, index, seen = sharded(X, mesh, 0), mesh.get_local_rank(), []

        def callback(iterate):
            seen.append(ta.kkt_residual(x, iterate))  # a call inside a call
            return index == 2 and iterate.sweeps == 3

        recorder = ta.diagnostics.Recorder()
        ta.hooi(x, RANK, tol=0, max_sweeps=2, callback=recorder if index == 1 else None)
        return ta.hooi(x, RANK, tol=0, max_sweeps=9, callback=callback), seen, recorder.updates

    results, seen, updates = zip(*job.run(3, work), strict=True)
    assert same(results).sweeps == len(seen[0]) == 3
    assert seen[0] == seen[1] == seen[2]
    assert list(map(len, updates)) == [0, 6, 0]


def test_only_the_first_warns_and_shows_progress(job):
    def work(mesh):
        with warnings.catch_warnings(record=True) as caught, redirect_stderr(io.StringIO()) as bar:
            warnings.simplefilter("always")
            here = inspect.currentframe().f_code.co_filename
            ta.hooi(sharded(X, mesh, 0), RANK, init="random", max_sweeps=1, progress=True)
        return [(each.category, each.filename == here) for each in caught], "HOOI" in bar.getvalue()

    assert job.run(2, work) == [([(ta.ConvergenceWarning, True)], True), ([], False)]


@pytest.mark.parametrize(("value", "words"), [(np.nan, "holds NaN"), (np.inf, "holds infinity")])
@pytest.mark.parametrize("name", ["tucker", "asi", "hosvd"])
def test_a_bad_entry_in_one_shard_raises_in_all(job, value, words, name):
    x, call = X.copy(), CALLS[name]
    x[-1, -1, -1] = value
    with pytest.raises(ValueError, match=words) as alone:
        call(x)
    refused(job.outcomes(3, lambda mesh: call(sharded(x, mesh, 0))), alone.type, words)


@pytest.mark.parametrize("index", [0, 2])
@pytest.mark.parametrize("failing", ["mode_product", "gram", "callback"])
def test_a_failure_on_one_process_raises_in_all(job, index, failing):
    def work(mesh):
        error = torch.OutOfMemoryError() if failing != "callback" else MemoryError("out of memory")
        fail, patch = mock.Mock(side_effect=error), nullcontext()
        is_failing = mesh.get_local_rank() == index
        if is_failing and failing != "callback":
            patch = mock.patch.object(TorchBackend, failing, fail)
        with patch:
            ta.hooi(sharded(X, mesh, 0), RANK, callback=fail if is_failing else None)

    refused(job.outcomes(3, work), MemoryError, "out of memory")
    assert same(job.run(3, lambda mesh: ta.hooi(sharded(X, mesh, 0), RANK))).converged


# What is refused.


def _partial(mesh):
    from torch.distributed.tensor import DTensor, Partial

    return DTensor.from_local(torch.from_numpy(X), mesh, [Partial()])


def _uneven_without_a_shape(mesh):
    from torch.distributed.tensor import DTensor, Shard

    return DTensor.from_local(sharded(X, mesh, 0).to_local(), mesh, [Shard(0)])


def _on_two_mesh_dimensions(mesh):
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor, Replicate, Shard

    grid = DeviceMesh("cpu", mesh.mesh[None], _init_backend=False)
    return DTensor.from_local(torch.from_numpy(X), grid, [Replicate(), Shard(0)])


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda x, mesh: ta.tucker(_partial(mesh), 2), ValueError, "redistribute"),
        (lambda x, mesh: ta.tucker(_on_two_mesh_dimensions(mesh), 2), ValueError, "one-dim"),
        (lambda x, mesh: ta.tucker(_uneven_without_a_shape(mesh), 2), ValueError, "do not make up"),
        (lambda x, _: ta.tucker(x, 2, mask=X > 0), ValueError, "takes no mask"),
        (lambda x, _: ta.tucker(x, 2, memory="1GB"), ValueError, "takes no memory="),
        (lambda x, _: ta.tucker(x, 2, backend="numpy"), ValueError, "where its shards lie"),
        (lambda x, _: ta.tucker(x * 1e60, 2, dtype="float32"), ValueError, "out of the range"),
        (lambda x, _: ta.tucker(x, (2, 2)), ValueError, "rank"),
        (lambda x, _: ta.tucker(x.requires_grad_(), 2), ValueError, "requires a gradient"),
        (lambda x, _: ta.nn.tucker(x.requires_grad_(), 2), TypeError, "Gradients"),
        (lambda x, _: ta.tucker_batch(x, 2), TypeError, "full_tensor()"),
        (lambda x, _: ta.tucker(X, 2, mask=x > 0), TypeError, "mask is a DTensor"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(job, call, kind, words):
    refused(job.outcomes(2, lambda mesh: call(sharded(X, mesh, 0), mesh)), kind, words)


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
