"""The processes of a DTensor agree on results, warnings and errors, and none hangs."""

import inspect
import io
import itertools
import warnings
from contextlib import nullcontext, redirect_stderr
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch

import tuckeralt as ta
from tuckeralt_backends._numpy import NumpyBackend
from tuckeralt_backends._torch import TorchBackend

from .. import textbook
from .gloo import sharded
from .test_sharded import CALLS, RANK, X, same


def refused(outcomes, kind, words):
    assert all(type(error) is kind and words in str(error) for error in outcomes), outcomes
    assert len(set(map(str, outcomes))) == 1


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
            callback = fail if is_failing and failing == "callback" else None
            ta.hooi(sharded(X, mesh, 0), RANK, callback=callback, backend="torch")

    refused(job.outcomes(3, work), MemoryError, "out of memory")
    assert same(job.run(3, lambda mesh: ta.hooi(sharded(X, mesh, 0), RANK))).converged


@pytest.mark.parametrize("index", [0, 2])
def test_any_allocation_that_fails_on_one_process_raises_in_all(job, index):
    """The n-th array of zeros fails, for each n in turn. A rank this high makes shards exchange."""

    def work(mesh, failing):
        calls, zeros = itertools.count(), TorchBackend.zeros

        def allocate(*arguments):
            if next(calls) == failing and mesh.get_local_rank() == index:
                raise torch.OutOfMemoryError
            return zeros(*arguments)

        with (
            mock.patch.object(TorchBackend, "zeros", allocate),
            mock.patch("tuckeralt._sharded.processes.RESERVED_BYTES", 64),
        ):
            ta.hooi(sharded(X, mesh, 0), RANK, tol=0, max_sweeps=1)

    for failing in range(1, 19):
        outcomes = job.outcomes(3, partial(work, failing=failing))
        assert all(isinstance(outcome, MemoryError) for outcome in outcomes), (failing, outcomes)


class Unusual(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.parametrize("make", [KeyboardInterrupt, SystemExit, partial(Unusual, 1, 2)])
def test_any_exception_of_a_callback_reaches_all_as_it_is(job, index, make):
    def work(mesh):
        callback = mock.Mock(side_effect=make()) if mesh.get_local_rank() == index else None
        try:
            ta.hooi(sharded(X, mesh, 0), RANK, callback=callback)
        except BaseException as error:
            return type(error), str(error)

    assert job.run(2, work) == [(type(make()), str(make()))] * 2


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
