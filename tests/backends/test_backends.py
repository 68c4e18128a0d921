"""Choosing back ends, their settings, and the CPU's tuned products."""

import doctest
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import tuckeralt as ta
from tuckeralt_backends import _protocol, _registry, get_backend
from tuckeralt_backends._cpu import threads
from tuckeralt_backends._numpy_plain import PlainNumpy

from .. import textbook as tb

ROOT = Path(__file__).parents[2]
TENSOR = tb.low_rank((9, 8, 7), (3, 3, 2), noise=0.05)
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")


def python(*arguments, **variables):
    command, env = [sys.executable, *arguments], os.environ | variables
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, env=env)


def conformance(backends, chosen, **variables):
    """Run a part of the conformance suite in a process of its own, since stand-ins patch it."""
    options = "-q", "-p", "no:cacheprovider", "--backends", backends, "-k", chosen
    return python("-m", "pytest", "tests/conformance", *options, **variables)


@pytest.mark.parametrize("device", ["torch-simulated", "cupy-stand-in"])
def test_conformance_on_a_simulated_device(device):
    left_out = "float64 or complex64"  # which leaves each precision, and each field
    if device == "cupy-stand-in":
        pytest.importorskip("cupy")
        left_out += " or test_networks or test_projection_fit"  # these need PyTorch
    run = conformance(device, f"test_transfers or not ({left_out})")
    assert run.returncode == 0, run.stdout[-4000:]
    assert "skipped" not in run.stdout


def test_conformance_with_the_simulated_device_as_pytorchs_default():
    chosen = "networks or projection or transfers or whole_calls or (features and float32)"
    run = conformance("torch-simulated-default", chosen)
    assert run.returncode == 0, run.stdout[-4000:]


def test_conformance_of_a_users_back_end_with_immutable_arrays():
    run = conformance("immutable", "not (test_transfers or float32 or float64 or complex64)")
    assert run.returncode == 0, run.stdout[-4000:]


def test_conformance_of_plain_numpy():
    run = conformance("numpy", "not (float64 or complex64)", TUCKERALT_COMPILE="0")
    assert run.returncode == 0, run.stdout[-4000:]


@no_gpu
def test_the_gpu_suite_fails_without_a_gpu():
    run = conformance("torch-cuda,cupy", "exact_kkt")
    assert run.returncode == 1
    assert "8 errors" in run.stdout


def test_the_docstring_examples(monkeypatch):
    monkeypatch.setattr(_registry, "_registered", {})
    for module in _protocol, _registry:
        outcome = doctest.testmod(module)
        assert outcome.attempted > outcome.failed == 0


def test_heavy_libraries_are_not_imported():
    heavy = {
        "torch",
        "jax",
        "sklearn",
        "constriction",
        "sparse",
        "cupy",
        "dask",
        "matplotlib",
        "tensorly",
        "h5py",
    }
    code = "import sys, tuckeralt; tuckeralt.tucker([[1, 2], [3, 4]], 1)"
    code += f"; print({heavy} & set(sys.modules))"
    assert python("-c", code).stdout == "set()\n"


@pytest.mark.parametrize("name", ["torch", "cupy", "jax"])
def test_a_missing_library_names_its_extra(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ta.BackendUnavailableError, match=rf"tuckeralt\[{name}"):
        ta.tucker(TENSOR, 2, backend=name)


@no_gpu
@pytest.mark.parametrize("backend", [None, "torch", "cupy"])
def test_a_missing_gpu_says_what_to_install(backend):
    with pytest.raises(ta.BackendUnavailableError, match="Install"):
        ta.tucker(TENSOR, 2, backend=backend, device="cuda")


def test_the_real_cupy_array_is_recognised_and_viewed_without_a_copy(monkeypatch):
    cupy = pytest.importorskip("cupy")
    from tuckeralt_backends import _cupy, owner

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 1)
    monkeypatch.setattr(
        _cupy.CupyBackend, "contiguous", lambda _, a: a if a.flags.c_contiguous else None
    )
    memory = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(4096, 8 * 120, None, 0), 0)
    array, seen = cupy.ndarray((4, 5, 6), "f8", memory, order="F"), []

    def stack_product(_, stack, matrix):
        seen.append((stack.shape, stack.data.ptr))
        return cupy.ndarray((6, 2, 4), "f8", memory)

    monkeypatch.setattr(_cupy.CupyBackend, "stack_product", stack_product)
    backend = owner(array)
    assert (backend.name, backend.device) == ("cupy", "cuda:0")
    assert backend.mode_product(array, np.ones((2, 5)), 1).shape == (4, 2, 6)
    assert seen == [((6, 5, 4), 4096)]


def test_a_tensor_moves_between_libraries():
    assert isinstance(ta.tucker(TENSOR, 2, backend="torch").core, torch.Tensor)
    assert isinstance(ta.tucker(torch.tensor(TENSOR), 2, backend="numpy").core, np.ndarray)
    assert isinstance(ta.tucker(torch.tensor(TENSOR), 2, device="cpu").core, torch.Tensor)


def test_torch_oddities_get_full_precision():
    tensor = torch.tensor(tb.low_rank((9, 8, 7), (3, 3, 2), "c8", 0.05))
    for odd in (
        tensor.clone().requires_grad_(),
        tensor.conj(),
        tensor.conj().imag,
        tensor.real.bfloat16(),
    ):
        clean = torch.tensor(odd.tolist())
        with torch.autocast("cpu"):
            result = ta.tucker(odd, 2, tol=2e-6)
            model = result.to_tensor()
        assert not result.core.requires_grad
        assert result.core.dtype == model.dtype == clean.dtype
        assert_allclose(model, ta.tucker(clean, 2, tol=2e-6).to_tensor(), atol=1e-5)


def test_reduced_matmul_precision_is_suspended_and_restored(request):
    matmul, seen = torch.backends.cuda.matmul, []
    request.addfinalizer(lambda: setattr(matmul, "fp32_precision", "none"))
    matmul.fp32_precision = "tf32"
    with get_backend("torch").running():
        assert matmul.fp32_precision == "ieee"
    ta.hooi(torch.tensor(TENSOR), 2, callback=lambda _: seen.append(matmul.fp32_precision))
    assert {*seen, matmul.fp32_precision} == {"tf32"}


def test_concurrent_calls_agree_and_leave_nothing_behind():
    tensor = tb.low_rank((120, 110, 100), (8, 8, 8), noise=0.01)
    alone = ta.tucker(tensor, 8)

    def settings():
        seeds = np.random.get_state()[1].tolist()  # noqa: NPY002
        return threadpool_info(), threading.active_count(), seeds

    before = settings()
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: ta.tucker(tensor, 8), range(8)):
            assert_array_equal(result.core, alone.core)
    assert settings() == before


def test_the_users_thread_limit_is_respected(monkeypatch):
    monkeypatch.setattr(threads, "_hand_over", lambda *_: pytest.fail("a helper was called"))
    with threadpool_limits(1):
        assert ta.tucker(tb.low_rank((120, 110, 100), (8, 8, 8), noise=1e-9), 8).converged


def test_helpers_are_used_again_and_end_by_themselves(monkeypatch):
    """MKL can hang the child of a fork that comes just as a thread begins or ends."""
    monkeypatch.setattr(threads, "_idle", [])
    monkeypatch.setattr(threads, "IDLE_SECONDS", 1)
    both = threading.Barrier(2)

    def identity(_):
        both.wait(60)
        return threading.get_native_id()

    (helper,) = {i for _ in range(9) for i in threads.parallel_map(identity, "ab", 2)} - {
        threading.get_native_id()
    }
    for _ in range(600):
        if not (is_alive := helper in [each.id for each in psutil.Process().threads()]):
            break
        time.sleep(0.05)
    assert not is_alive


@pytest.mark.parametrize("interrupted", [1, 2])
def test_ctrl_c_while_a_setting_is_written_leaves_the_users_value(interrupted):
    values, writes = ["theirs"] * 2, count(1)

    def write(new):
        values[0] = new[0]
        if next(writes) == interrupted:
            raise KeyboardInterrupt
        values[1] = new[1]

    setting = threads.SharedSetting(values.copy, write, ["ours"] * 2)
    with pytest.raises(KeyboardInterrupt), setting.held():
        assert values == ["ours"] * 2
    assert values == ["theirs"] * 2


def test_a_helpers_failure_surfaces():
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda x: 1 / x, [3, 2, 1, 0, 1], 3)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("shape", [(210, 90, 70), (3, 700, 640)])
def test_threaded_products_of_plain_numpy(monkeypatch, dtype, shape):
    backend, tensor = PlainNumpy(), tb.gaussian(shape, dtype)
    monkeypatch.setattr(type(backend), "workers", lambda _: 3)
    for mode in range(3):
        matrix, unfolded = tb.gaussian((20, shape[mode]), dtype), tb.unfold(tensor, mode)
        assert_allclose(
            backend.mode_product(tensor, matrix, mode), tb.times(tensor, matrix, mode), atol=1e-3
        )
        assert_allclose(backend.matmul(matrix, unfolded), matrix @ unfolded, atol=1e-3)
        assert_allclose(backend.gram(unfolded), unfolded @ unfolded.conj().T, rtol=1e-4, atol=0.05)


@pytest.mark.parametrize("backend", ["numpy", "torch"])
def test_a_large_tensor_takes_the_papers_steps(backend):
    tensor, start = ta.datasets.random_tucker((167, 161, 163), (5, 4, 3), 0.01, dtype=complex)
    result = ta.hooi(tensor, (5, 4, 3), init=start, tol=0, max_sweeps=1, backend=backend)
    ((factors, _),) = tb.sweeps(tensor, start, tb.hooi_step, 1)
    assert result.history.objective == pytest.approx([tb.objective(tensor, factors)], rel=1e-12)


@pytest.mark.parametrize("name", ["gram", "eigh", "qr"])
def test_no_kernel_passes_by_a_users_own_method(name):
    base, calls = type(get_backend("numpy")), []

    def noting(self, *arguments):
        calls.append(name)
        return getattr(base, name)(self, *arguments)

    methods = {name: noting, "orthonormal": lambda self, matrix: self.qr(matrix)[0]}
    backend = type("Mine", (base,), methods)()
    result = ta.tucker(tensor := tb.gaussian((30, 8, 7)), 2, init="random", backend=backend)
    assert len(calls) >= result.sweeps
    assert result.relative_error == pytest.approx(
        ta.tucker(tensor, 2, init="random").relative_error
    )


@pytest.mark.parametrize("call", [ta.tucker, ta.hooi, ta.asi])
def test_a_users_mode_product_takes_every_product_of_a_small_sweep(call):
    class Counting(type(get_backend("numpy"))):
        calls = 0

        def mode_product(self, tensor, matrix, mode):
            self.calls += 1
            return super().mode_product(tensor, matrix, mode)

    def calls(sweeps):
        call(TENSOR, 2, backend=(backend := Counting()), tol=0, max_sweeps=sweeps, init="hosvd")
        return backend.calls

    assert calls(12) - calls(2) >= 10 * 4.5  # three products, and a pass in every other update


@pytest.mark.parametrize("call", [ta.tucker, ta.hooi, ta.asi, ta.hosvd, ta.tucker_batch])
def test_numpy_does_the_arithmetic_on_the_cpu_unless_a_back_end_is_named(monkeypatch, call):
    kind, products = type(get_backend("torch")), []
    product = kind.mode_product
    monkeypatch.setattr(kind, "mode_product", lambda *a: products.append(1) or product(*a))
    for options in {}, {"backend": "torch"}:
        result = call(torch.tensor(TENSOR), 2, **options)
        assert {type(part) for part in [result.core, *result.factors]} == {torch.Tensor}
        assert bool(products) == bool(options)
