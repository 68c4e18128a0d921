"""The kernels' threads in a user's process: limits, the interpreter's lock, signals and memory."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import tuckeralt as ta
from tuckeralt_backends._cpu.kernels import Absent, kernels

from .. import textbook as tb

compiled = pytest.mark.skipif(isinstance(kernels, Absent), reason="the kernels are not in use")
linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc")
HEAD = """
import os, signal, threading, time
import numpy as np, tuckeralt as ta
from threadpoolctl import threadpool_limits
x = np.random.default_rng(0).random((90, 80, 70))
threads = lambda: len(os.listdir("/proc/self/task"))
"""


def printed(program):
    run = subprocess.run(
        [sys.executable, "-c", HEAD + program], capture_output=True, text=True, timeout=200
    )
    assert run.returncode == 0, run.stderr[-2000:]
    return run.stdout.split()


@pytest.mark.parametrize("options", [{"rank": 8}, {"error": 0.1}, {"rank": 8, "memory": "9MB"}])
@pytest.mark.parametrize("shape", [(110, 100, 120), (70, 200, 180)])
def test_the_result_does_not_depend_on_the_number_of_threads(shape, options):
    tensor, results = tb.decaying(shape, 1.0), []
    for count in 1, 2, 8:
        with threadpool_limits(count, "blas"):
            results.append(ta.tucker(tensor, **options))
    for result in results[1:]:
        for found, expected in zip(result.factors, results[0].factors, strict=True):
            assert_allclose(found, expected, atol=1e-4 if isinstance(kernels, Absent) else 1e-10)


@compiled
@linux
def test_it_starts_as_many_threads_as_blas_may_have():
    program = """
for count in 1, 3:
    with threadpool_limits(count):
        before = threads()
        ta.tucker(x, 20, tol=0, max_sweeps=2)
        time.sleep(0.2)
        print(threads() - before)
"""
    assert printed(program) == ["0", "2"]


@compiled
def test_other_threads_run_during_a_kernel(request):
    """With this interval, the other thread gets the interpreter only if this one lets go of it."""
    tensor, matrix, seen = np.ones((200, 200, 200)), np.ones((200, 200)), []
    request.addfinalizer(lambda before=sys.getswitchinterval(): sys.setswitchinterval(before))  # noqa: B008
    go = threading.Event()
    (other := threading.Thread(target=lambda: go.wait() and seen.append(1))).start()
    sys.setswitchinterval(100)
    go.set()
    for _ in range(100):
        if not seen:
            kernels.mode_product(tensor, matrix, 1, 1)
    assert seen
    other.join()


@compiled
@linux
def test_a_child_that_is_forked_beside_running_kernels_has_threads_of_its_own():
    program = """
done, expected = threading.Event(), ta.hosvd(x, 6).relative_error
def loop():
    while not done.is_set():
        assert ta.hosvd(x, 6).relative_error == expected
with threadpool_limits(2):
    (thread := threading.Thread(target=loop)).start()
    for _ in range(30):
        if not (child := os.fork()):
            signal.alarm(60)
            os._exit(ta.hosvd(x, 6).relative_error != expected or threads() < 2)
        print(os.waitpid(child, 0)[1])
    done.set(), thread.join()
"""
    assert set(printed(program)) == {"0"}


@linux
def test_a_call_can_be_interrupted_and_the_next_one_is_right():
    program = """
signal.signal(signal.SIGINT, signal.default_int_handler)
expected = ta.tucker(x, 20, tol=0, max_sweeps=2).relative_error
for delay in 0.01, 0.03, 0.05:
    try:
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        ta.tucker(x, 20, tol=0, max_sweeps=10**6)
    except KeyboardInterrupt:
        print(abs(ta.tucker(x, 20, tol=0, max_sweeps=2).relative_error - expected) < 1e-12)
"""
    assert printed(program) == ["True"] * 3


@compiled
@linux
def test_running_out_of_memory_in_any_thread_is_a_memory_error():
    program = """
import psutil, resource
from tuckeralt_backends._cpu.kernels import kernels
batch, bases = np.ones((4, 3000, 3000), "f4"), np.ones((4, 3000, 2), "f4")
kernels.mode_product(x, np.ones((50, 90)), 0, 2)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**22, -1))
for call in (
    lambda: kernels.improve_basis(batch, 1, bases, 3, 0.0, 2),
    lambda: kernels.mode_product(batch, batch, 1, 2),
):
    try:
        call()
    except MemoryError:
        print("refused")
print(kernels.mode_product(x, np.ones((9, 90)), 0, 8).shape[0])
"""
    assert printed(program) == ["refused", "refused", "9"]
