"""Banded grids under `jit` and `grad`: python benchmarks/bands.py

The first table grows the rows and the band. The second is a wave on a line of finite elements, beside diffrax's best.
"""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse
from timing import duration, row, table, warm

import rexpi_jax as rx


def channels(points, count):
    """Coupled curves, with as many diagonals on each side as there are curves."""
    x, h = np.linspace(-8, 8, points, retstep=True)
    line = sparse.diags_array(
        [-0.5 / h**2, 1 / h**2 + x * x / 2, -0.5 / h**2], offsets=[-1, 0, 1], shape=(points, points)
    )
    H0 = sparse.kronsum(line, sparse.diags_array(np.arange(count, dtype=float)), "csr")
    coupling = sparse.kron(np.eye(count, k=1) + np.eye(count, k=-1), sparse.eye_array(points), "csr")
    v = np.pad(np.exp(-x * x / 2), (0, (count - 1) * points))

    def left(strength):
        H = rx.Driven(H0, (coupling, lambda t: strength * jnp.sin(t)))
        return (abs(rx.evolve(H, v, 0.25, tol=1e-7, method="magnus")[:points]) ** 2).sum()

    return left


def growth():
    table("Coupled curves under jit", "rows", "diagonals on each side", "time", "memory", "a gradient's memory")
    for points, count in ((1024, 2), (10240, 2), (1024, 4), (10240, 4), (256, 16), (128, 32)):
        run, slope = (
            jax.jit(f).lower(1.0).compile() for f in (channels(points, count), jax.grad(channels(points, count)))
        )
        memory = (f"{program.memory_analysis().temp_size_in_bytes / 1e6:.3g} MB" for program in (run, slope))
        row(points * count, count, duration(warm(lambda run=run: run(1.0), seconds=0.5)), *memory)


def wave(size=512, end=5.0):
    """M u″ = -c² K u, from a bump at rest. The loss is the overlap with another bump."""
    h = 24 / (size + 1)
    x = np.linspace(-12 + h, 12 - h, size)
    K = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)) / h
    M = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(size, size)) * h / 6
    bump, probe = np.exp(-x * x / 2), h * np.exp(-((x - 4) ** 2) / 2)
    H, mass = BCOO.from_scipy_sparse(1j * sparse.block_array([[None, K], [-K, None]])), sparse.block_diag([K, M])

    def ours(speed):
        return rx.evolve(speed * H, np.r_[bump, 0 * x], end, mass=mass, tol=1e-7)[:size].real @ probe

    def by_diffrax(solver, speed):
        def field(t, y, _):
            force = jnp.diff(jnp.pad(y[0], 1), 2)[:, None] * speed**2 / h
            bands = np.r_[0, M.diagonal(-1)], M.diagonal(), np.r_[M.diagonal(1), 0]
            return y[1], jax.lax.linalg.tridiagonal_solve(*bands, force)[:, 0]

        control = diffrax.PIDController(1e-7, 1e-8)
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(field), solver, 0, end, None, (bump, 0 * x), stepsize_controller=control
        )
        return run.ys[0][0] @ probe

    # The modes are sines, and their frequencies are known.
    angles = np.pi * np.arange(1, 200) / (size + 1)
    modes = np.sin(np.outer(np.arange(1, size + 1), angles)) * (2 / (size + 1)) ** 0.5
    phases, weights = (
        end * np.sqrt(6 * (1 - np.cos(angles)) / (2 + np.cos(angles))) / h,
        (bump @ modes) * (probe @ modes),
    )
    truth = -weights @ (phases * np.sin(0.9 * phases))

    table(f"A wave on {size} finite elements, differentiated in its speed", "solver", "run", "gradient", "its error")
    solvers = {
        f"diffrax's {kind.__name__}": lambda speed, kind=kind: by_diffrax(kind(), speed)
        for kind in (diffrax.Tsit5, diffrax.Dopri8)
    }
    for name, loss in ({"`evolve`": ours} | solvers).items():
        run, slope = jax.jit(loss), jax.jit(jax.grad(loss))
        times = (duration(warm(lambda f=f: f(0.9), seconds=0.5)) for f in (run, slope))
        row(name, *times, f"{abs(slope(0.9) - truth):.0e}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Complex dtype support")
    growth()
    wave()
