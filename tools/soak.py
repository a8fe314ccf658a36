"""Hundreds of mixed calls from several threads: python tools/soak.py [--cores 1] [--calls 300]

Every state must be right, nothing may hang, and memory must stay flat. It exits with 1 on a fault.
It needs glibc 2.33 or later.
"""

import argparse
import ctypes
import faulthandler
import gc
import os
import sys
from concurrent.futures import ThreadPoolExecutor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cores", type=int, default=1)
parser.add_argument("--calls", type=int, default=300)
parser.add_argument("--threads", type=int, default=4)
ARGUMENTS = parser.parse_args()
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: ARGUMENTS.cores])  # before JAX sizes its pools

import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy import sparse  # noqa: E402
from scipy.sparse.linalg import LinearOperator  # noqa: E402

import rexpi_jax as rx  # noqa: E402
from rexpi_jax.linear import kept  # noqa: E402

jax.config.update("jax_enable_x64", True)
kept.KEPT_BYTES = 2**26  # so that the store is full, and evicts, from early on

ROUNDS = 4
WARM_UP = 20  # calls, during which the programs compile
ALLOWED_GROWTH = kept.KEPT_BYTES
STEP = rx.propagator(1.0, (-1, 1))


def torus(*sides):
    """Hopping on a periodic grid, a state, and that state at any time by Fourier's transform."""
    rings = [sparse.diags_array([1.0] * 4, offsets=[1 - n, -1, 1, n - 1], shape=(n, n)) for n in sides]
    H = sparse.csr_array(sparse.kronsum(*rings[::-1]) if len(sides) > 1 else rings[0]) / (2 * len(sides))
    energies = sum(np.ix_(*(np.cos(2 * np.pi * np.fft.fftfreq(n)) for n in sides))) / len(sides)
    v = np.random.default_rng(0).standard_normal(sides)
    return H, v.ravel(), lambda t: np.fft.ifftn(np.exp(-1j * t * energies) * np.fft.fftn(v)).ravel()


RING, PLANE = torus(16384), torus(64, 64)
OPERATOR = LinearOperator(RING[0].shape, matvec=RING[0].dot, dtype=float)
CALLS = [
    (RING, lambda H, v, t: rx.evolve(t * H, v, 1.0, method="rational")),
    (PLANE, lambda H, v, t: STEP(rx.Direct(t * H), v)),
    (RING, lambda H, v, t: rx.evolve(OPERATOR, v, t, method="chebyshev")),
    (PLANE, lambda H, v, t: rx.evolve(H, v, t, method="rational", spectrum=(-1, 1))),
    (RING, lambda H, v, t: STEP(rx.Direct(H), v, t)),
]


def error_of(number):
    (H, v, exact), call = CALLS[number % len(CALLS)]
    t = np.random.default_rng(number).uniform(0.5, 1)
    return np.linalg.norm(call(H, v, t) - exact(t)) / np.linalg.norm(v)


class MallocInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    names = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = [(name, ctypes.c_size_t) for name in names.split()]


def allocated_bytes():
    """Return what is allocated and not yet freed.

    Resident memory would not do. It includes hundreds of megabytes of freed pages, as the system sees fit.
    """
    gc.collect()
    kept.kept.clear()
    kept.ThreadBound(list)  # waits for the thread that frees the factors
    mallinfo2 = ctypes.CDLL(None).mallinfo2
    mallinfo2.restype = MallocInfo
    info = mallinfo2()
    return info.uordblks + info.hblkhd


if __name__ == "__main__":
    memory = []
    with ThreadPoolExecutor(ARGUMENTS.threads) as pool:
        faulthandler.dump_traceback_later(120 + 2 * WARM_UP, exit=True)
        worst = np.max([*pool.map(error_of, ARGUMENTS.calls + np.arange(WARM_UP))])
        for numbers in np.array_split(np.arange(ARGUMENTS.calls), ROUNDS):
            faulthandler.dump_traceback_later(120 + 2 * numbers.size, exit=True)
            worst = np.max([worst, *pool.map(error_of, numbers)])
            memory.append(allocated_bytes())
            print(f"{numbers[-1] + 1} calls: error {worst:.0e}, memory {memory[-1] / 1e6:.0f} MB", flush=True)
    if not worst <= 1e-10:
        sys.exit("A state is wrong.")
    if memory[-1] - memory[0] > ALLOWED_GROWTH:
        sys.exit("Memory grows.")
