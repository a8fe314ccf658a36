"""Calls from compiled programs to the host, and from the host's threads. Each test has a time limit."""

import platform
import subprocess
import sys

import pytest
from truth import ROOT, run_python

LATE_THREAD = """
import threading, jax, numpy as np, rexpi_jax as rx
from scipy import sparse
jax.config.update("jax_enable_x64", True)

def work():
    threading.main_thread().join()
    line = sparse.diags_array([0.2, 0.2], offsets=[-1, 1], shape=(48, 48))
    state = rx.propagator(1.0, (-1, 1))(rx.Direct(sparse.kronsum(line, line)), np.ones(48**2))
    errors = rx.solve(4, np.full(4096, 9.0)).error[-1], rx.sweep(4, 9.0).error[0]
    print(round(np.linalg.norm(state), 8), *np.round(errors, 3))

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_the_first_call_may_come_from_a_thread_that_outlives_the_script():
    norm, solved, swept = map(float, run_python(LATE_THREAD).split())
    assert norm == 48
    assert 0 < solved == swept < 2


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="pins cores and asks glibc for the memory in use")
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.slow
def test_mixed_calls_from_several_threads_neither_hang_nor_leak(cores):
    words = [sys.executable, ROOT / "tools" / "soak.py", "--cores", str(cores), "--calls", "40"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
