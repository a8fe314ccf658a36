"""Check a device's answers against the CPU's, and time both: python benchmarks/device.py [--quick]

It takes JAX's default device, needs only this package, and exits with 1 if any answer differs.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from hamiltonians import MAIN
from timing import duration, once, row, table, warm

import rexpi_jax as rx


def solved(n, count, dtype=float):
    omega = np.asarray(rx.estimate_frequency(n, np.geomspace(1e-3, 1, count)))
    return lambda: rx.solve(n, omega, dtype=dtype).error


def gradient(n, count):
    omega = np.asarray(rx.estimate_frequency(n, np.geomspace(1e-3, 1, count)))
    return partial(jax.jit(jax.grad(lambda omega: rx.solve(n, omega).error.sum())), omega)


def batched_steps(form):
    """States in the middle of a wide band, which a solver that does not pivot gets wrong."""
    step, v = rx.propagator(1.0, (-2, 2), form=form), np.sin(np.pi / 2 * np.arange(1, 202)) / 101**0.5
    run = jax.jit(jax.vmap(lambda offset: step(rx.Tridiagonal(jnp.full(201, offset), 1e5), v)))
    return partial(run, np.linspace(-1, 1, 64))


def driven():
    x, h = np.linspace(-12, 12, 512, retstep=True)
    H = rx.Driven(rx.Tridiagonal(1 / h**2 + x**2 / 2, -0.5 / h**2), (rx.Tridiagonal(x, 0.0), jnp.sin))
    return partial(rx.evolve, H, np.exp(-(x**2) / 2) / 6, 2.0, tol=1e-8)


def evolved(name):
    return partial(rx.evolve, *MAIN[name](), tol=1e-9)


# For each: how to make the call, and by how much two right answers may differ.
QUICK = {
    "`solve`, 32 × 1024": (partial(solved, 32, 1024), 2e-6),
    "64 tridiagonal steps": (partial(batched_steps, "product"), 2e-10),
    "`evolve`, planar oscillator": (partial(evolved, "planar oscillator"), 2e-9),
}
FULL = {
    **QUICK,
    **{
        f"`solve`, {n} × {count}": (partial(solved, n, count), 2e-6)
        for n, count in ((8, 4096), (256, 32), (32, 1), (1024, 1), (32, 65536), (256, 2048))
    },
    "`solve` in float32, 32 × 1024": (partial(solved, 32, 1024, np.float32), 1e-4),
    "gradient, 32 × 1024": (partial(gradient, 32, 1024), 1e-5),
    "`sweep` of 12,800": (lambda: lambda: rx.sweep(np.arange(1, 17)[:, None], np.linspace(1, 50, 800)).error, 4e-6),
    "product form, n = 32": (lambda: lambda: rx.solve(32, 62.29).approximant.product_form()(0.5j), 1e-11),
    "`aaa` in float32": (lambda: lambda: rx.aaa(16, 20.0, dtype=np.float32)(1j * np.linspace(-1, 1, 99)), 2e-5),
    "64 staged steps": (partial(batched_steps, "staged"), 1e-6),
    **{f"`evolve`, {name}": (partial(evolved, name), 2e-9) for name in MAIN if name != "planar oscillator"},
    "a driven oscillator": (driven, 2e-8),
}


def measured(make, device):
    with jax.default_device(device):
        call = make()
        first, result = once(call)
        return np.asarray(result), first, warm(call, seconds=0.3)


if __name__ == "__main__":
    device, cpu, wrong = jax.devices()[0], jax.devices("cpu")[0], []
    table("The default device beside the CPU", "call", "first call", "warm", "warm on the CPU", "difference", "agrees")
    for name, (make, allowed) in (QUICK if "--quick" in sys.argv else FULL).items():
        (ours, first, seconds), (expected, _, on_cpu) = measured(make, device), measured(make, cpu)
        difference = abs(ours - expected).max()
        wrong += [] if difference <= allowed else [name]
        row(name, *map(duration, (first, seconds, on_cpu)), f"{difference:.0e}", "no" if name in wrong else "yes")
    sys.exit(f"These differ: {', '.join(wrong)}" if wrong else 0)
