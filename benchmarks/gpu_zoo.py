"""The package on one GPU, as a user calls it: python benchmarks/gpu_zoo.py ['sweeps/*' ...]

The limits are for an H100 or an H200 with 16 cores beside it, where the whole takes about four minutes. `race.py` has
the options. The cells `diffrax/*` are the peer's Dopri8 on the same models, at the same tolerance.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import zoo
from race import Cell, main
from scipy import sparse
from zoo import Model, diagonal, stencil

import rexpi_jax as rx

THREE, FIVE = [-2, 1], [-5 / 2, 4 / 3, -1 / 12]


def frequencies(n, count):
    with jax.default_device(jax.devices("cpu")[0]):
        return np.linspace(*np.asarray(rx.estimate_frequency(n, np.array([1e-8, 0.1]))), count)


def solved(n, count, keep=lambda solution: (solution.error, solution)):
    return jax.jit(lambda omega: keep(rx.solve(n, omega))), (jnp.asarray(frequencies(n, count)),)


def slopes(n, count):
    return jax.jit(jax.grad(lambda omega: rx.solve(n, omega).error.sum())), (jnp.asarray(frequencies(n, count)),)


def solved_plainly(n, count):
    call, (omega,) = solved(n, count)
    return call.__wrapped__, (np.asarray(omega),)


def swept():
    degrees = np.arange(1, 65)[:, None]
    return lambda: rx.sweep(degrees, np.linspace(0.05, 0.95, 16384) * np.pi * (degrees + 1)).error, ()


def in_parts(M):
    """Under `vmap`, a complex product of small matrices is very slow on a GPU."""
    return zoo.product(M) if sparse.issparse(M) else lambda y: M @ y.real + 1j * (M @ y.imag)


def by_diffrax(make, batch=None):
    return evolved(make, batch=batch, side=partial(zoo.peer, product=in_parts))


def evolved(make, mode="jit", batch=None, side=zoo.ours):
    model = make()
    run, p = side(model, 1e-7), jnp.asarray(model.p)
    if batch:
        return jax.jit(jax.vmap(run)), (jnp.asarray(np.multiply.outer(np.linspace(0.3, 1, batch), model.p)),)
    return {"plain": run, "jit": jax.jit(run), "grad": jax.jit(jax.grad(lambda p: zoo.loss(run(p))))}[mode], (p,)


def recorded_qubit():
    return replace(zoo.qubit(), times=np.linspace(0, 20, 1000))


def line(size, weights):
    x, h = np.linspace(-12, 12, size, retstep=True)
    return Model(
        stencil(weights, size, h) + diagonal(x * x / 2), [], lambda p: jnp.exp(-((x - p) ** 2) / 2), [2.0], p=3.0
    )


def plane(size, is_driven=False):
    x, h = np.linspace(-8, 8, size, retstep=True)
    axis, (x, y) = stencil(THREE, size, h), (part.ravel() for part in np.meshgrid(x, x))
    H0 = sparse.kronsum(axis, axis).tocsr() + diagonal((x * x + y * y) / 2)
    if is_driven:
        return Model(H0, [(diagonal(x), lambda p, t: p * jnp.sin(t))], np.exp(-(x * x + y * y) / 2), [1.0], p=0.5)
    return Model(H0, [], lambda p: jnp.exp(-((x - p) ** 2 + y * y) / 2), [1.0], p=2.0)


def spins(count):
    states, bits = np.arange(2**count, dtype=np.int32), np.arange(count, dtype=np.int32)
    z = (1 - 2 * (states[:, None] >> bits & 1)).astype(np.int8)
    flips = sparse.csr_array(
        (np.ones(count * states.size), (states[:, None] ^ 1 << bits).ravel(), count * np.arange(states.size + 1))
    )
    return Model(
        flips + diagonal((z * np.roll(z, 1, 1)).sum(1) + 0.9 * z.sum(1)), [], lambda p: p * (states == 0), [5.0]
    )


def own_loop(size, weights):
    model, step = line(size, weights), rx.propagator(1.0, (0, 60))
    return jax.jit(lambda p: jax.lax.fori_loop(0, 20, lambda _, v: step(model.H0, v), model.start(p))), (
        jnp.asarray(3.0),
    )


def disorder(count):
    energies = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (count, 400)))
    return jax.jit(jax.vmap(lambda w: rx.evolve(rx.Tridiagonal(w, -1.0), np.eye(400)[200], 50.0, tol=1e-8))), (
        energies,
    )


CELLS = {
    "solver/8x1048576": Cell(partial(solved, 8, 2**20)),
    "sweeps/32x262144": Cell(partial(solved, 32, 2**18), 16, 0.01487831),
    "sweeps/32x262144-plain": Cell(partial(solved_plainly, 32, 2**18), 20, 0.01487831),
    "sweeps/32x262144-slopes": Cell(partial(slopes, 32, 2**18), 21, 0.008200346),
    "sweeps/256x16384": Cell(partial(solved, 256, 16384), 29, 0.01362897),
    "sweeps/poles": Cell(partial(solved, 32, 16384, lambda solution: solution.approximant.poles()), 32, 0.4255893),
    "sweeps/a-million": Cell(swept, 300, 0.06726833),
    "steps/qubit": Cell(partial(evolved, zoo.qubit), 8, 0.5672497),
    "steps/qubit-grad": Cell(partial(evolved, zoo.qubit, "grad"), 40, 2.752892),
    "steps/qubits": Cell(partial(evolved, zoo.qubit, batch=65536), 24, 0.4806247),
    "steps/qubits-many-outputs": Cell(partial(evolved, recorded_qubit, batch=1024), 60, 0.6124941),
    "steps/splines": Cell(partial(evolved, zoo.spline, batch=16384), 30, 0.4645229),
    "steps/transmons": Cell(partial(evolved, zoo.transmons, batch=1024), 1100, 0.105755),
    "steps/spins": Cell(partial(evolved, zoo.spins), 38, 0.01347768),
    "steps/driven-plane512": Cell(partial(evolved, partial(plane, 512, True)), 200, 0.0001377174),
    "steps/plane1024": Cell(partial(evolved, partial(plane, 1024)), 700, 0.0002307936),
    "steps/spins20": Cell(partial(evolved, partial(spins, 20)), 45, 4.671504e-05),
    "grids/packets": Cell(partial(evolved, zoo.packets), 3.5, 0.008749583),
    "grids/line65536": Cell(partial(evolved, partial(line, 65536, THREE)), 18, 0.001547219),
    "grids/five16384": Cell(partial(evolved, partial(line, 16384, FIVE)), 18, 0.003094366),
    "grids/own-loop": Cell(partial(own_loop, 16384, FIVE), 20, 0.003314539),
    "grids/tilt-grad": Cell(partial(evolved, zoo.tilt, "grad"), 13, 0.04588078),
    "grids/tilts": Cell(partial(evolved, zoo.tilt, batch=1024), 130, 0.009062407),
    "grids/absorber": Cell(partial(evolved, zoo.absorber), 85, 0.01066565),
    "grids/five_point": Cell(partial(evolved, zoo.five_point), 31, 0.005379154),
    "grids/five_point-grad": Cell(partial(evolved, zoo.five_point, "grad"), 120, 0.03496668),
    "grids/five_points": Cell(partial(evolved, zoo.five_point, batch=256), 290, 0.00397669),
    "grids/rotor": Cell(partial(evolved, zoo.rotor), 68, 0.04314793),
    "grids/channels": Cell(partial(evolved, zoo.channels), 78, 0.002326898),
    "choice/disorder": Cell(partial(disorder, 256), 7, 0.02177823),
    "choice/spins20-plain": Cell(partial(evolved, partial(spins, 20), "plain"), 2500, 4.671504e-05),
    "diffrax/qubit": Cell(partial(by_diffrax, zoo.qubit)),
    "diffrax/qubits": Cell(partial(by_diffrax, zoo.qubit, 65536)),
    "diffrax/splines": Cell(partial(by_diffrax, zoo.spline, 16384)),
    "diffrax/transmons": Cell(partial(by_diffrax, zoo.transmons, 1024)),
    "diffrax/spins": Cell(partial(by_diffrax, zoo.spins)),
    "diffrax/driven-plane512": Cell(partial(by_diffrax, partial(plane, 512, True))),
    "diffrax/spins20": Cell(partial(by_diffrax, partial(spins, 20))),
    "diffrax/packets": Cell(partial(by_diffrax, zoo.packets)),
}

if __name__ == "__main__":
    main(CELLS)
