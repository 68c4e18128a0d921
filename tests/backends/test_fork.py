"""Forking while another thread is inside a call, as a `DataLoader` may."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os, signal, threading
import numpy as np, tuckeralt as ta
from tuckeralt_backends._cpu import blas

def threads():
    return [pool.num_threads for pool in blas._pools]

tensor, before, done = np.random.default_rng(0).random((48, 48, 48)), threads(), threading.Event()

def loop():
    while not done.is_set():
        ta.hosvd(tensor[:17, :17, :17], 4)

(thread := threading.Thread(target=loop)).start()
codes = []
for _ in range(100):
    if not (child := os.fork()):
        signal.alarm(20)
        ta.hosvd(tensor[:17, :17, :17], 4)
        os._exit(threads() != before)
    codes.append(os.waitpid(child, 0)[1])
done.set()
print(set(codes))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_child_has_no_held_lock_and_the_users_threads():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert run.stdout.strip() == "{0}", run.stderr
