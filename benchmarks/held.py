"""A qubit under held samples that a batch of detunings shares: python benchmarks/held.py

The gradient is that of the mean over the batch, in the detunings and the samples.
"""

import time
from functools import partial

import jax
import numpy as np
from timing import duration, row, table, warm

import rexpi_jax as rx

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def excitation(detuning, values):
    pulse = rx.Sampled(np.arange(values.size) / 100, values, order=0)
    return abs(rx.evolve(rx.Driven(detuning * Z, (X, pulse)), [1, 0], values.size / 100)[1]) ** 2


def mean_excitation(detunings, values):
    return jax.vmap(excitation, (0, None))(detunings, values).mean()


def cells(function, members, samples):
    """The largest cases are only compiled."""
    arguments = np.linspace(-1, 1, members), np.sin(np.arange(samples) ** 2.0)
    began = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    wait, megabytes = time.perf_counter() - began, program.memory_analysis().temp_size_in_bytes / 1e6
    seconds = duration(warm(partial(program, *arguments))) if members * samples <= 2e7 else ""
    return duration(wait), seconds, f"{megabytes:.3g} MB"


if __name__ == "__main__":
    table(
        "Held samples", "members × samples", "compiling", "run", "memory", "the gradient's compiling", "run", "memory"
    )
    for members, samples in ((1, 1000), (1, 100_000), (10_000, 2000), (10_000, 20_000), (100_000, 2000)):
        functions = mean_excitation, jax.grad(mean_excitation, (0, 1))
        row(f"{members:,} × {samples:,}", *(cell for f in functions for cell in cells(f, members, samples)))
