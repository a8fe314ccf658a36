"""Compile every traceable call for three GPUs, and count the solver's work: python benchmarks/gpu_programs.py [word]

It needs no GPU, but diffrax, `pip install "jax[cuda12]"` at the installed JAX's version, and two cores: on one, the
compiler passes programs that it otherwise refuses. It exits with 1 if a call does not compile, is over its limits, or
takes the members of a batch one by one. A word picks the calls whose names hold it. With --quick in its place,
a call that has no limits gets only one of the cards, in turn, and another with the next version of JAX. With --quick 0
or --quick 1, only the even or the odd ones among the calls are compiled.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from gpu_compiler import CARDS, devices, lowered, serial_parts, work
from jax.experimental import sparse as jax_sparse
from scipy import sparse
from timing import row, table

import rexpi_jax as rx
from rexpi_jax import sweeps
from rexpi_jax.diffrax import Exponential, HamiltonianTerm


class Call(NamedTuple):
    """A function of one array, and the most that its program may need."""

    function: Callable
    shape: tuple[int, ...]
    dtype: type = np.float64
    megabytes: float = math.inf

    def lower(self, card):
        return lowered(self.function, self.shape, self.dtype, card)


class SweepChunk(NamedTuple):
    capacity: int
    size: int
    megabytes: float = 1000

    def lower(self, card):
        return sweeps.lowered_chunk(self.capacity, self.size, True, devices(card, 4), np.dtype(float))[0]


class Budget(NamedTuple):
    degree: int
    kernels: float
    gigabytes: float


def total(tree):
    """One real number that depends on every floating-point result."""
    return sum(leaf.real.sum() for leaf in jax.tree.leaves(tree) if leaf.dtype.kind in "fc")


def slope(function):
    return jax.grad(lambda x: total(function(x)))


def error_of(degree):
    return lambda omega: rx.solve(degree, omega).error


def solution_of(degree, **options):
    return lambda omega: rx.solve(degree, omega, **options)


def forms(omega):
    r = rx.solve(128, omega).approximant
    return r.zeros(), r.partial_fractions()(0.5j), r.staged_fractions(4), r.phase_error(0.5), rx.assess(r)


def other_methods(omega):
    return (
        rx.pade(64, omega)(0.5j),
        rx.interpolate(np.cos(np.linspace(0.1, 3, 129)), omega)(0.5j),
        rx.aaa(64, omega, lawson_steps=2)(0.5j),
    )


def tuned(omega):
    return rx.tune(lambda solution: (solution.error - 1e-3) ** 2, 64, omega, steps=5)[1]


def estimates(omega):
    methods = ("elliptic", "combined")
    return [
        (rx.estimate_frequency(64, 1 / omega, method=method), rx.estimate_degree(omega, 1e-6, method=method))
        for method in methods
    ] + [rx.estimate_error(64, omega, method=method) for method in methods]


SIZE = 200
V, ENERGIES = np.ones(SIZE) / SIZE**0.5, np.linspace(0, 1, SIZE)
RING = jax_sparse.BCOO.from_scipy_sparse(sparse.coo_array(np.roll(np.eye(SIZE), 1, 0) + np.roll(np.eye(SIZE), -1, 0)))
BAND = jax_sparse.BCOO.from_scipy_sparse(sparse.diags_array([300.0] * 4, offsets=[-2, -1, 1, 2], shape=(SIZE, SIZE)))
MASS = rx.Tridiagonal(np.full(SIZE, 4.0), 1.0)
KINDS = {
    "dense": lambda energies: jnp.diag(energies) + 1 / SIZE,
    "tridiagonal": lambda energies: rx.Tridiagonal(energies, 1.0),
    "sparse": lambda energies: RING * energies[-1],
    "matrix-free": lambda energies: rx.Operator(lambda x: energies * x + jnp.roll(x, 1) + jnp.roll(x, -1)),
}


def driven(energies):
    return rx.Driven(rx.Tridiagonal(energies, 1.0), (rx.Tridiagonal(ENERGIES, 0.0), jnp.sin))


def steps(form, *kinds):
    step = rx.propagator(1.0, (-3, 3), tol=1e-8, form=form)
    return slope(lambda energies: [step(KINDS[kind](energies), V) for kind in kinds])


def other_steps(energies):
    step, H = rx.propagator(1.0, (-3, 3)), KINDS["tridiagonal"](energies)
    return (
        step.factor(KINDS["dense"](energies))(V),
        step.error_estimate(H, V),
        step(H, V, mass=MASS, forcing=[V, energies]),
    )


def own_step(omega):
    step = rx.Propagator.from_approximant(rx.solve(8, omega).approximant, (-3, 3))
    return step(KINDS["tridiagonal"](ENERGIES), V, 1.0), step.shifts()


def planned(make, **options):
    run = rx.evolution(make(ENERGIES), V, [0.5, 1.0], **options)
    return lambda energies: (
        slope(lambda energies: run(make(energies), V))(energies),
        run.error_estimate(make(energies), V),
    )


def pushed_spins(strength):
    rows = np.repeat(np.arange(64), 6)
    flips = sparse.coo_array((np.ones(rows.size), (rows, rows ^ 1 << np.arange(rows.size) % 6)))
    pulse = rx.Sampled(np.linspace(0, 1, 9), strength * np.hanning(9), order=3)
    H = rx.Driven(sparse.diags_array(ENERGIES[:64]), (flips, pulse))
    return rx.evolve(H, V[:64], strength, method="explicit", observe=[flips])


X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def recorded_qubit(height):
    H = rx.Driven(0.1 * Z, (X, lambda t: height * jnp.exp(-((t - 10) ** 2) / 8)))
    return rx.evolve(H, [1, 0], np.linspace(0, 20, 300), tol=1e-7)


def held_gate(values):
    H = rx.Driven(np.kron(Z, Z), (np.kron(X, np.eye(2)), rx.Sampled(np.arange(400) / 40, values, order=0)))
    return rx.evolve(H, np.eye(4), 10.0)


def lossy_gate(length):
    H = rx.Driven(np.diag([0, -0.1j]), (X, lambda t: jnp.where(t < length, 1.0, 0.0)))
    return rx.evolve(H, [1, 0], 2.0, hermitian=False)


def many_outputs(energies):
    return rx.evolve(driven(energies), V, np.linspace(0, 1, 1000), method="magnus")


def traced_state(energies):
    H = rx.Tridiagonal(np.full(SIZE, 2e4), -1e4)
    return rx.evolve(H, energies, [0.3, 1.0], method="rational", full_output=True).values


def constant_and_traced(energies):
    small = jnp.diag(energies[:8] * (1 + 1j)) + 1
    by_expm = rx.evolve(small, V[:8], energies[-1], hermitian=False)
    return by_expm, rx.evolve(KINDS["dense"](energies), V, energies[-2:])


def by_diffrax(energies):
    terms = diffrax.MultiTerm(
        HamiltonianTerm(rx.Tridiagonal(0 * energies, 1j * energies[1:])), diffrax.ODETerm(lambda t, y, _: y**2)
    )
    options = {"stepsize_controller": diffrax.PIDController(1e-8, 1e-8), "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(terms, Exponential(), 0, 1, None, jnp.asarray(V), throw=False, **options).ys


def calls():
    return {
        "`solve`, 32 × 16,384": Call(error_of(32), (16384,)),
        "`solve`, 256 × 2048": Call(error_of(256), (2048,), megabytes=300),
        "`solve`, 65,536 × 1": Call(solution_of(65536), (), megabytes=100),
        "first derivatives, 256 × 2048": Call(slope(solution_of(256)), (2048,), megabytes=300),
        "first derivatives, 65,536 × 1": Call(slope(solution_of(65536)), (), megabytes=100),
        "`solve` in float32, 1024 × 64": Call(solution_of(1024, dtype=np.float32), (64,), np.float32),
        "the paper's strategy, with traced degrees": Call(
            lambda omega: rx.history(jnp.floor(omega), omega, strategy="combined", start="blend", max_degree=64), (64,)
        ),
        "second derivative, 128 × 16": Call(slope(slope(error_of(128))), (16,)),
        "poles and forms, 128 × 16": Call(forms, (16,)),
        "`find_frequency`": Call(slope(lambda error: rx.find_frequency(64, error).omega), (64,)),
        "`find_degree` and estimates": Call(
            lambda omega: (rx.find_degree(omega, 1e-6, max_degree=64).error, estimates(omega)), (64,)
        ),
        "`find_steps`": Call(lambda phase: rx.find_steps(np.arange(64), phase, 1e-8), ()),
        "`tune`": Call(tuned, (4,)),
        "`pade`, `interpolate` and `aaa`": Call(other_methods, (4,)),
        "`sweep`'s chunk on four cards": SweepChunk(64, 8192),
        "steps with each kind of H": Call(steps("product", *KINDS), (SIZE,)),
        "a batch of staged steps": Call(jax.vmap(steps("staged", "dense", "tridiagonal")), (8, SIZE)),
        "factored steps, estimates and a mass": Call(other_steps, (SIZE,)),
        "a step from an approximant": Call(slope(own_step), ()),
        "a rational plan": Call(planned(KINDS["tridiagonal"], method="rational"), (SIZE,)),
        "rational steps for a traced state": Call(slope(traced_state), (SIZE,)),
        "a batch that chooses on the device": Call(
            jax.vmap(lambda energies: rx.evolve(rx.Tridiagonal(energies, 1.0), np.ones(600), 1.0)), (8, 600)
        ),
        "a Chebyshev plan": Call(planned(KINDS["sparse"], method="chebyshev"), (SIZE,)),
        "a plan by `eigh`": Call(planned(KINDS["dense"], method="eigh", mass=MASS), (SIZE,)),
        "a driven plan": Call(planned(driven, method="magnus"), (SIZE,)),
        "the gradient of an exponential plan": Call(slope(planned(driven, method="exponential", mass=MASS)), (SIZE,)),
        "a batch of explicit runs and their gradients": Call(jax.vmap(slope(pushed_spins)), (8,)),
        "a batch of qubits with many outputs": Call(jax.vmap(recorded_qubit), (64,)),
        "the gradients of a batch of held pulses": Call(jax.vmap(slope(held_gate)), (16, 400)),
        "a batch of lossy gates and their lengths": Call(jax.vmap(slope(lossy_gate)), (16,)),
        "a banded step": Call(lambda energies: rx.propagator(1.0, (-3, 3))(BAND * energies[0], V), (SIZE,)),
        "Magnus steps with many outputs": Call(many_outputs, (SIZE,)),
        "a traced constant H and traced times": Call(slope(constant_and_traced), (SIZE,)),
        "`Exponential` in diffrax": Call(by_diffrax, (SIZE,)),
    }


BUDGETS = {"`solve`, 32 × 16,384": Budget(32, 183, 1.5), "`solve`, 256 × 2048": Budget(256, math.inf, 12)}
SLACK = {"T4": 1.6}  # its float64 is slow, so its compiler stores what the others compute twice


def passes_at(degree):
    return int(rx.solve(degree, rx.estimate_frequency(degree, np.geomspace(1e-8, 0.1, 32))).steps.max())


def faults_of(name, call, card, program):
    """The cells of one program's row, and what is wrong with it."""
    megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
    cells, faults, slack = (
        [f"{megabytes:.3g} MB"],
        [f"has {part}" for part in serial_parts(program)],
        SLACK.get(card, 1),
    )
    if megabytes > slack * call.megabytes:
        faults.append(f"needs {cells[0]}")
    if budget := BUDGETS.get(name):
        kernels, moved, _ = work(program, passes_at(budget.degree))
        cells += [f"{kernels} kernels", f"{moved / 1e9:.3g} GB moved"]
        if kernels > slack * budget.kernels or moved > slack * 1e9 * budget.gigabytes:
            faults.append(f"takes {cells[1]} and {cells[2]}")
    return ", ".join(cells), [f"{name} on the {card} {fault}" for fault in faults]


def cards_for(place, name, call, is_quick):
    if is_quick and name not in BUDGETS and call.megabytes == math.inf:
        return [list(CARDS)[(place + jax.__version_info__[1]) % len(CARDS)]]
    return list(CARDS)


def main(word="", half=None):
    is_quick, faults = word == "--quick", []
    chosen = {name: call for name, call in calls().items() if is_quick or word in name}
    chosen = chosen if half is None else dict(list(chosen.items())[int(half) :: 2])
    table("Working memory and work of the compiled programs", "call", *CARDS)
    with ThreadPoolExecutor(2) as pool:
        compiling = {
            name: {card: pool.submit(call.lower(card).compile) for card in cards_for(place, name, call, is_quick)}
            for place, (name, call) in enumerate(chosen.items())
        }
        for name, futures in compiling.items():
            cells = dict.fromkeys(CARDS, "")
            for card, future in futures.items():
                if refusal := future.exception():
                    cells[card], found = "refused", [f"{name} on the {card}: {refusal}"]
                else:
                    cells[card], found = faults_of(name, chosen[name], card, future.result())
                faults += found
            row(name, *cells.values())
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
