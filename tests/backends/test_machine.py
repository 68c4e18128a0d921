"""Living in other people's processes and containers."""

import threading
from importlib.util import module_from_spec
from types import SimpleNamespace
from unittest import mock

import dask.array as da
import pytest
import torch

import tuckeralt as ta
from tuckeralt_backends import get_backend
from tuckeralt_backends._cpu import blas, memory
from tuckeralt_backends._numpy import NumpyBackend

from .. import textbook as tb


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc": "0::/",
            "memory.max": 900,
            "memory.current": 500,
            "memory.stat": "inactive_file 100",
        },
        {
            "proc": "0::/job/step",
            "job/step/memory.max": "max",
            "job/memory.max": 600,
            "job/memory.current": 100,
        },
        {
            "proc": "4:memory:/elsewhere\n0::/",
            "memory/memory.limit_in_bytes": 700,
            "memory/memory.usage_in_bytes": 200,
        },
    ],
)
def test_a_containers_limit_bounds_the_free_memory(tmp_path, monkeypatch, files):
    for name, text in files.items():
        path = tmp_path / ("proc/self/cgroup" if name == "proc" else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    monkeypatch.setattr(memory, "ROOT", tmp_path)
    assert get_backend("numpy").free_bytes() == 500


@pytest.mark.parametrize(
    "ours", [["site/numpy.libs/a.so", "site/scipy.libs/b.so"], ["env/lib/mkl.so"]]
)
def test_another_packages_blas_is_ignored(ours):
    paths = ["site/scs.libs/c.so", *ours, "site/faiss/.dylibs/d.dylib"]
    found = blas._in_use([SimpleNamespace(filepath=path) for path in paths])
    assert [library.filepath for library in found] == ours


def test_dasks_threads_start_none_of_ours(monkeypatch):
    monkeypatch.setattr(blas, "allowed_threads", lambda: 2)
    monkeypatch.setattr(blas, "IS_HELD", True)
    askers, allowed = set(), NumpyBackend._threads_for

    def noted(backend, array):
        if (count := allowed(backend, array)) > 1:
            askers.add(threading.current_thread())
        return count

    monkeypatch.setattr(NumpyBackend, "_threads_for", noted)
    tensor = tb.low_rank((2 * blas.allowed_threads(), 800, 700), (2, 8, 8), noise=1e-3)
    ta.tucker(tensor[:2], (2, 8, 8))
    assert askers == {threading.current_thread()}, "one chunk alone is worth our threads"
    ta.tucker(da.from_array(tensor, chunks=(2, 800, 700)), (2, 8, 8))
    assert askers == {threading.current_thread()}


@pytest.mark.parametrize(
    "lower",
    [
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: torch.set_float32_matmul_precision("medium"),
    ],
)
def test_pytorchs_older_flags_stay_readable(lower):
    matmuls = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul

    def flags():
        older = matmuls[0].allow_tf32, torch.get_float32_matmul_precision()
        return *older, *(matmul.fp32_precision for matmul in matmuls)

    try:
        lower()
        before = flags()
        with get_backend("torch").running():
            assert flags() == (False, "highest", "ieee", "ieee")
        assert flags() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        for matmul in matmuls:
            matmul.fp32_precision = "none"


def test_pytorchs_older_flags_are_not_read_unless_the_precision_is_lowered(monkeypatch):
    """PyTorch 2.9.0 warns at each use of them."""
    monkeypatch.setattr(torch, "get_float32_matmul_precision", reader := mock.Mock())
    with get_backend("torch").running():
        pass
    reader.assert_not_called()


@pytest.mark.parametrize("library", ["MKL", "Accelerate"])
def test_our_threads_run_beside_a_blas_that_is_not_openblas(monkeypatch, library):
    setter = mock.Mock(return_value=0)
    dynlib = SimpleNamespace(MKL_Set_Num_Threads_Local=setter)
    mkl = SimpleNamespace(internal_api="mkl", num_threads=3, filepath="lib/mkl.so", dynlib=dynlib)
    found = SimpleNamespace(lib_controllers=[mkl] if library == "MKL" else [])
    monkeypatch.setattr("threadpoolctl.ThreadpoolController.select", lambda *_, **__: found)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    other = module_from_spec(blas.__spec__)
    blas.__spec__.loader.exec_module(other)
    monkeypatch.setattr("tuckeralt_backends._numpy_plain.blas", other)
    backend = get_backend("numpy")
    assert backend.workers() == 3
    assert backend.map(abs, [-1, -2]) == [1, 2]
    limits = sorted(call.args[0] for call in setter.call_args_list)
    assert limits == ([0, 0, 1, 1] if library == "MKL" else [])
