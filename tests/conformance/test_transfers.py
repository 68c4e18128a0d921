"""What is asked of a device. Only a simulated one can count it."""

from functools import partial

import numpy as np
import pytest
import torch

import tuckeralt as ta
from tuckeralt._cli import known_answers
from tuckeralt_backends._numpy import NumpyBackend

from .. import textbook as tb
from ..devices.meter import METER

SHAPE, RANK = (40, 36, 32), (4, 3, 2)


@pytest.fixture(autouse=True)
def meter(place, monkeypatch):
    if not place.simulated:
        pytest.skip("needs a simulated device")
    monkeypatch.setattr(METER, "capacity", METER.capacity)
    METER.clear()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ta.tucker, {}),
        (ta.tucker, {"mask": tb.gaussian(SHAPE) < 1}),
        (ta.hooi, {"solver": "svd", "align": True}),
        (ta.hooi, {"solver": "iterative", "order": "jacobi"}),
        (ta.asi, {"accelerate": "locg", "basis": "qr"}),
    ],
)
def test_only_small_matrices_come_back_and_the_host_factorises_them(place, method, options):
    tensor = tb.low_rank(SHAPE, RANK, complex, 0.01)
    whole = METER.of(lambda: method(place.put(tensor), RANK, tol=0, max_sweeps=3, **options))
    assert max(whole.reads) < tensor.size / 8
    assert solvers(whole) <= {"cholesky", "triangular"}


@pytest.mark.parametrize("library", [np, torch])
def test_a_tensor_too_large_for_the_device_is_streamed(place, library):
    tensor = tb.low_rank((100, 90, 80), RANK, noise=0.002)
    METER.capacity = tensor.nbytes * 2 // 3
    result = ta.tucker(library.asarray(tensor, device="cpu"), RANK, **place.options)
    assert max(METER.uploads) < tensor.size / 10
    assert sum(METER.overlapped) > 0.95 * sum(METER.uploads)
    assert place.check(tensor, result) == pytest.approx(ta.tucker(tensor, RANK).relative_error)


def test_a_failure_during_streaming_waits_for_the_copy_in_flight(place):
    def slabs():
        yield from np.ones((2, 5, 5))
        raise OSError("the disk is gone")

    with place.backend.running(), pytest.raises(OSError, match="the disk is gone"):
        list(place.backend.uploaded(slabs(), np.float64))
    assert (len(METER.overlapped), METER.in_flight) == (2, 0)


@pytest.mark.parametrize("library", [np, torch])
@pytest.mark.parametrize("options", [{}, {"memory": "4MB"}])
def test_bytes_go_up_as_they_are(place, rng, library, options):
    tensor = rng.integers(0, 256, (90, 80, 80), np.uint8)
    result = ta.hosvd(library.asarray(tensor), 2, **options, **place.options)
    assert sum(METER.uploads) >= tensor.size
    assert sum(METER.uploaded_bytes) < 1.3 * sum(METER.uploads)
    assert place.check(tensor, result) == pytest.approx(ta.hosvd(tensor, 2).relative_error)


def test_a_large_array_is_not_pinned_whole(place, monkeypatch):
    if place.backend.name == "cupy":
        monkeypatch.setattr("tuckeralt_backends._cupy.PINNED_BYTES", 1000)
    tensor = tb.gaussian((3, 40, 50))
    for view in tensor, tensor.T, tensor.transpose(1, 0, 2)[::2, ::-1]:
        assert np.array_equal(place.get(place.backend.asarray(view, "f4")), view.astype("f4"))
    assert max(METER.pinned_bytes, default=0) <= 1000


def test_a_norm_needs_no_copy_and_little_double_precision(place, dtype):
    array = place.put(tb.gaussian((50, 60, 70), dtype))
    for lead in range(3):
        with place.backend.running():
            used = METER.of(lambda lead=lead: place.backend.squared_norm(array, lead))
        assert used.peak < 0.1 * 50 * 60 * 70 * dtype.itemsize
        assert dtype.char in "dD" or max(used.double_entries) <= 50 * 60


def test_a_sparse_product_does_not_form_its_terms(place, rng):
    coords = rng.integers(0, 30, (3, 20_000))
    tensor = ta.SparseTensor(coords, place.put(rng.random(20_000)))
    ta.hooi(tensor, 12, init="random", tol=0, max_sweeps=1)
    assert max(METER.allocations) < tensor.coords.shape[1] * 12 * 8 / 4


def test_solvers_on_the_device_give_orthonormal_vectors(place, dtype, eps, monkeypatch):
    """The simulated solvers drift as Jacobi's do, and here even small matrices go to them."""
    monkeypatch.setattr("tuckeralt_backends._accelerator.HOST_ENTRIES", 0)
    tensor = tb.low_rank((64, 60, 56), (8, 8, 8), dtype, 0.001)
    result = ta.hooi(place.put(tensor), 8, max_sweeps=20)
    assert result.converged
    place.check(tensor, result)
    assert place.check(tensor, ta.tucker(place.put(tensor), error=0.3)) <= 0.3
    place.check(tensor, ta.tucker_batch(place.put(tensor[None]), 8)[0])
    assert "eigh" in solvers(METER)


def test_running_out_of_memory_points_to_streaming(place):
    array = place.put(np.ones(SHAPE))
    METER.capacity = 1000
    with pytest.raises(MemoryError, match=r"memory='2GB'.*large-tensors"):
        ta.tucker(array, RANK)


def solvers(meter):
    return {name for name, _ in meter.solvers}


@pytest.mark.parametrize("basis", ["polar", "qr"])
def test_an_asi_sweep_waits_once_and_takes_the_same_steps(place, dtype, eps, basis):
    tensor, start = tb.low_rank(SHAPE, RANK, dtype, 0.01), tb.orthonormal(SHAPE, RANK, dtype)
    call = partial(ta.asi, place.put(tensor), RANK, init=start, basis=basis)
    two = METER.of_sweeps(call)
    assert two.waits == 2
    assert solvers(two) == {"cholesky", "triangular"}
    seen, step = [], tb.asi_step if basis == "polar" else tb.asi_qr_step
    call(tol=0, max_sweeps=3, callback=lambda iterate: seen.append(place.parts(iterate)[1]))
    for ours, (theirs, _) in zip(seen, tb.sweeps(tb.double(tensor), start, step, 3), strict=True):
        assert max(abs(a - b).max() for a, b in zip(ours, theirs, strict=True)) < 2000 * eps


@pytest.mark.parametrize("weakest", [1e-2, 1e-4, 1e-6])
def test_an_ill_conditioned_asi_sweep_is_taken_again(place, double, weakest, monkeypatch):
    fallbacks, polar = [], NumpyBackend.polar
    monkeypatch.setattr(NumpyBackend, "polar", lambda *given: fallbacks.append(1) or polar(*given))
    weights = np.einsum("i,ij,ik->ijk", [1, 0.5, weakest], np.eye(3), np.eye(3))
    start = tb.orthonormal(SHAPE, (3, 3, 3), double)
    rest = tb.project(tb.gaussian(SHAPE, double), [np.eye(len(f)) - f @ f.conj().T for f in start])
    tensor = tb.expand(weights, start) + 1e-3 * rest
    result = ta.asi(place.put(tensor), 3, init=start, tol=0, max_sweeps=2)
    place.check(tensor, result)
    assert bool(fallbacks) == (weakest < 1e-3)
    assert max(map(tb.distance, place.parts(result)[1], start)) < 1e-15 / weakest**2 + 1e-13


def test_a_hooi_sweep_takes_few_kernels(place, dtype):
    for shape, rank in (SHAPE, RANK), (SHAPE, (8, 8, 8)):
        array = place.put(tb.low_rank(shape, rank, dtype, 0.01))
        kernels = len(METER.of_sweeps(partial(ta.hooi, array, rank)).kernels) / 2
        assert kernels <= 60


def test_an_asi_sweep_waits_once_when_c_is_too_large_to_unfold(place, monkeypatch):
    monkeypatch.setattr("tuckeralt._tensors.memory.SMALL", 100)
    array = place.put(tb.low_rank(SHAPE, RANK, noise=0.01))
    assert METER.of_sweeps(partial(ta.asi, array, 8)).waits == 2


@pytest.mark.parametrize("method", ["hooi", "asi"])
@pytest.mark.parametrize("init", ["hosvd", "random"])
def test_only_the_ill_conditioned_item_of_a_batch_takes_the_slow_path(place, double, method, init):
    tensors = np.stack([tb.low_rank((9, 8, 7), (2, 2, 2), double, 0.02, i) for i in range(12)])
    call = partial(ta.tucker_batch, rank=2, method=method, init=init)
    assert solvers(METER.of(lambda: call(place.put(tensors)))).isdisjoint({"qr", "svd"})
    tensors[5] = 1
    METER.clear()
    assert call(place.put(tensors)).relative_error[5] < 1e-14
    assert {shape[0] for name, shape in METER.solvers if name in ("qr", "svd")} == {1}


@pytest.mark.parametrize("method", ["hooi", "asi"])
def test_a_large_batch_is_solved_in_chunks(place, monkeypatch, method):
    monkeypatch.setattr("tuckeralt_backends._accelerator.CHUNK", 4)
    tensors = tb.gaussian((10, 6, 5, 4))
    call = partial(ta.tucker_batch, rank=2, method=method, tol=0, max_sweeps=2)
    errors = call([place.put(tensor) for tensor in tensors]).relative_error
    assert max(shape[0] for _, shape in METER.solvers) == 4
    assert errors == pytest.approx(call(tensors).relative_error)


def test_eigh_takes_smaller_chunks_since_its_workspace_is_large(place):
    with place.backend.running():
        values, _ = place.backend.eigh(place.put(np.tile(np.diag([1.0, 2.0]), (2500, 1, 1))), 1)
    assert [shape[0] for _, shape in METER.solvers] == [1024, 1024, 452]
    assert np.array_equal(place.get(values), np.tile([2, 1], (2500, 1)))


@pytest.mark.parametrize("method", [ta.tucker, ta.asi, ta.tucker_batch])
def test_no_allocation_is_far_above_the_tensor(place, method):
    tensor = tb.gaussian((2, 200, 200, 2) if method is ta.tucker_batch else (200, 200, 2), "c8")
    method(place.put(tensor), (40, 40, 2), tol=0, max_sweeps=2)
    assert max(METER.allocations) <= 3 * tensor.nbytes


def test_the_check_reaches_each_solver_and_measures_memory(place, monkeypatch):
    cases = [  # in single precision, a Gram matrix in double takes the place of most SVDs
        case._replace(dtypes=("float64" if case.problem == "long" else "float32",))
        for case in known_answers.CASES
    ]
    monkeypatch.setattr(known_answers, "CASES", cases)
    monkeypatch.setitem(known_answers.SHAPES, "plain", (80, 70, 60))
    rows = list(known_answers.checks(place.backend))
    assert [row for row in rows if not row["right"]] == []
    assert (rows[0]["method"], rows[0]["problem"]) == ("tucker", "plain")
    functions = {name for name in ta.__all__ if name.islower()} - {"load", "read_tensor"}
    assert functions <= {row["method"].split()[0] for row in rows}
    assert all(row["peak_bytes"] > 0 for row in rows if row["method"] != "pack")  # on the host
    assert {name for name, shape in METER.solvers if len(shape) == 2} >= {"eigh", "qr", "svd"}


def test_the_users_tf32_and_device_are_restored(place):
    tensor = tb.low_rank(SHAPE, RANK, "f4")
    assert place.check(tensor, ta.tucker(place.put(tensor), RANK)) < 3e-6
    if place.backend.name == "cupy":
        from ..devices import cupy_stand_in

        assert (cupy_stand_in.compute_type, cupy_stand_in.current()) == ([cupy_stand_in.TF32], 0)


@pytest.mark.parametrize("options", [{"error": 0.1}, {"rank": "auto"}])
def test_ranks_for_each_item_take_no_wait_for_each(place, options):
    tensors = np.stack(
        [tb.low_rank((9, 8, 7), (1 + i % 3, 2, 2), noise=0.002, seed=i) for i in range(90)]
    )
    few, many = (
        METER.of(partial(ta.tucker_batch, place.put(x), **options)) for x in (tensors[:9], tensors)
    )
    assert len(many.reads) <= len(few.reads) + 5 < 60
