"""Independent truth: published numbers, and evaluation that shares no code with the package."""

import importlib
import itertools
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, sparse

import rexpi_jax as rx

ROOT = Path(__file__).parent.parent
REFERENCE = np.genfromtxt(
    Path(__file__).with_name("reference_errors.csv"), delimiter=",", dtype=None, names="n,omega,error,d_error,d2_error"
)

# Tables 2 and 3 of T. Jawecki, arXiv:2504.10062.
OMEGAS = {
    32: np.array([95.48, 91.35, 84.16, 77.86, 72.19, 67.03, 62.29]),
    256: np.array([797.18, 791.45, 780.93, 771.16, 761.89, 753.01, 744.44]),
}
LEVELS = np.array([1e-1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
# At n = 256, ω = 753.01 the paper prints 1.01e-10. An approximant with error 1.004e-10 exists: see test_solve.py.
TABLE_2 = {32: LEVELS * [1, 1, 1, 1.01, 1.01, 1.01, 1], 256: LEVELS}
TABLE_3 = {
    4900: np.array([1.32, 1.17e-1, 5.47e-4, 3.05e-5, 2.09e-7, 2.12e-9, 1.07e-11]),
    "adaptive": np.array([2.00, 1.22, 1.21e-3, 1.63e-5, 1.55e-7, 7.41e-10, 1.16e-11]),
}

needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no extended precision here")
needs_four_devices = pytest.mark.skipif(jax.device_count() < 4, reason="this machine has fewer than four devices")


def exponential(omega, x):
    """exp(iωx), with the phase in extended precision."""
    phase = np.longdouble(omega) * x
    return np.cos(phase) + 1j * np.sin(phase)


def evaluate(r, x):
    """r(ix) from the stored numbers of one approximant, in extended precision."""
    support, coefficients = (np.asarray(v)[: int(r.degree) + 1] for v in (r.support, r.coefficients))
    offsets = np.longdouble(float(r.scale)) * x[:, None] - support
    kernel = 1 / np.where(offsets == 0, 1e-60, offsets)
    d = kernel @ coefficients.real + 1j * (kernel @ coefficients.imag)
    return d.conj() / d


def dense_error(solution, per_gap=6):
    """The largest error on a grid that fills each gap and closes in on each extremum."""
    n = int(solution.degree)
    nodes, extrema = np.asarray(solution.nodes)[n : 2 * n + 1], np.asarray(solution.extrema)[n + 1 : 2 * n + 2]
    gaps = np.diff(np.r_[nodes, 1])
    reach = np.minimum(extrema - nodes, np.r_[nodes[1:], 2] - extrema)
    near = extrema + reach * np.array([-0.1, -1e-2, -1e-3, 0, 1e-3, 1e-2, 0.1])[:, None]
    x = np.minimum(np.r_[(nodes + gaps * np.linspace(0.05, 0.95, per_gap)[:, None]).ravel(), near.ravel(), -1], 1)
    return float(abs(evaluate(solution.approximant, x) - exponential(float(solution.omega), x)).max())


def random_problems(seed, low, high, count):
    """A third anywhere, a third above rounding, and a third close to (n + 1) π."""
    rng = np.random.default_rng(seed)
    n = rng.integers(low, high + 1, count)
    limit = (n + 1) * np.pi - 0.01
    choices = (
        limit * rng.random(count),
        np.asarray(rx.estimate_frequency(n, 10 ** rng.uniform(-14.5, 0.2, count))),
        limit - 10 ** rng.uniform(-5, 0.4, count),
    )
    return n, np.choose(np.arange(count) % 3, choices) * rng.choice([-1, 1], count)


def exact_evolution(H, v, times):
    energies, modes = np.linalg.eigh(H)
    return np.array([(modes * np.exp(-1j * t * energies)) @ (modes.conj().T @ v) for t in times])


def oscillator(size, points):
    """-½∂² + ½x² on [-12, 12] with a stencil of 3, 5 or 7 points, and the grid."""
    x, h = np.linspace(-12, 12, size, retstep=True)
    half = {3: [-2, 1], 5: [-5 / 2, 4 / 3, -1 / 12], 7: [-49 / 18, 3 / 2, -3 / 20, 1 / 90]}[points]
    offsets = np.arange(1 - len(half), len(half))
    second = sparse.diags_array([float(half[abs(k)]) for k in offsets], offsets=offsets, shape=(size, size))
    return sparse.csr_array(sparse.diags_array(x**2 / 2) - second / (2 * h**2)), x


def peer(name):
    """QuTiP or dynamiqs, without the warnings and the global settings that come with importing them."""
    precision = jax.config.jax_default_matmul_precision
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        module = importlib.import_module(name)
    jax.config.update("jax_default_matmul_precision", precision)
    return module


def run_python(code, *arguments, **options):
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


# JAX cannot pin its collectives to an interface, so both processes run where only loopback exists.
IN_NAMESPACE = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # SIOCSIFFLAGS: up and running
processes = [subprocess.Popen([sys.executable, "-c", sys.argv[1], rank]) for rank in "01"]
try:
    sys.exit(any([process.wait(240) for process in processes]))
finally:
    for process in processes:
        process.kill()
"""


def with_devices(count):
    kept = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    return {**kept, "JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}


def run_in_two_processes(code, devices):
    """Each gets its rank as an argument, and this many devices."""
    isolated = ["unshare", "--net", "--uts", *(["--map-root-user"] if os.name == "posix" and os.geteuid() else [])]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace")
    command = [*isolated, sys.executable, "-c", IN_NAMESPACE, code]
    done = subprocess.run(command, env=with_devices(devices), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
UP = np.array([1.0, 0])


def distance(a, b):
    return np.linalg.norm(np.asarray(a) - b, axis=-1).max()


def by_runge_kutta(H, v, times, breaks=(), **options):
    """From t = 0 to ascending times, by SciPy. It starts afresh at each break."""
    states, edges = {0.0: v + 0j}, np.union1d([0.0, *times], [t for t in breaks if 0 < t < times[-1]])
    for start, end in itertools.pairwise(edges):
        inside = np.nextafter([start, end], [end, start])

        def slope(t, y, inside=inside):
            return -1j * (H(np.clip(t, *inside)) @ y)

        run = integrate.solve_ivp(slope, (start, end), states[start], "DOP853", rtol=3e-14, atol=1e-15, **options)
        states[end] = run.y[:, -1]
    return np.array([states[t] for t in times])


def quickly(function):
    """`jax.jit` with no optimisation, for small problems that take far longer to compile than to run."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def shown(plan):
    """What the repr of a plan says, by name."""
    return eval(repr(plan), {"Evolution": dict})
