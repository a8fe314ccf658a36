"""The cost and accuracy of derivatives, of poles and of float32: python benchmarks/accuracy.py"""

import warnings
from functools import partial

import jax
import numpy as np
from timing import row, table, warm

import rexpi_jax as rx

X = np.sin(np.linspace(0, np.pi / 2, 6001))


def gradient_cost():
    table("Value and gradient of the error, over the value", "n × batch", "ratio")
    for n, count in ((32, 1024), (256, 32)):
        omega = rx.estimate_frequency(n, np.geomspace(1e-8, 0.1, count))

        def total(omega, n=n):
            return rx.solve(n, omega).error.sum()

        value, both = warm(
            partial(jax.jit(total), omega), partial(jax.jit(jax.value_and_grad(total)), omega), seconds=4
        )
        row(f"{n} × {count}", f"{both / value:.2f}")


def derivative_accuracy(n=32, z=0.3j):
    def fields(solution):
        return solution.error, solution.nodes, solution.extrema, solution.approximant(z)

    table(f"Relative error of d/dω at n = {n}, against 60 digits", "ε", "error", "nodes", "extrema", "r(0.3i)")
    for level in (1e-2, 1e-6, 1e-9, 1e-12):
        omega, h = float(rx.estimate_frequency(n, level)), 2.0**-20
        slopes = jax.jvp(lambda omega: fields(rx.solve(n, omega)), (omega,), (1.0,))[1]
        above, below = (fields(rx.precise.solve(n, omega + side * h, digits=60, tol=1e-35)) for side in (1, -1))
        exact = [np.array(np.subtract(a, b), dtype=complex) / (2 * h) for a, b in zip(above, below, strict=True)]
        row(
            f"{level:.0e}",
            *(f"{abs(ours - true).max() / abs(true).max():.0e}" for ours, true in zip(slopes, exact, strict=True)),
        )


def forms():
    levels = np.array([1e-4, 1e-8, 1e-12, 1e-16])
    table(
        "Largest distance from r: product / partial fractions (their estimate)",
        "n",
        *(f"ε = {level:.0e}" for level in levels),
    )
    for n in (32, 256, 1024):
        r = rx.solve(n, rx.estimate_frequency(n, levels)).approximant
        fractions = r.partial_fractions()
        lost = [abs(form(1j * X) - r(1j * X)).max(axis=1) for form in (r.product_form(), fractions)]
        row(n, *(f"{a:.0e} / {b:.0e} ({c:.0e})" for a, b, c in zip(*lost, fractions.rounding_error, strict=True)))


def single_precision():
    table(
        "float32", "n", "error below rounding", "largest error − lower bound, ε ≤ 0.1", "the same, ε ≤ 1.9", "successes"
    )
    for n in (8, 32, 256, 1024):
        levels = np.geomspace(1e-8, 1.9, 64)
        with warnings.catch_warnings(action="ignore"):
            solution = jax.device_get(rx.solve(n, rx.estimate_frequency(n, levels), dtype=np.float32))
        gaps = np.where(solution.success, solution.error - solution.lower_bound, 0)
        row(
            n,
            f"{solution.error[0]:.0e}",
            f"{gaps[levels <= 0.1].max():.0e}",
            f"{gaps.max():.0e}",
            f"{solution.success.sum()} of 64",
        )


if __name__ == "__main__":
    gradient_cost()
    derivative_accuracy()
    forms()
    single_precision()
