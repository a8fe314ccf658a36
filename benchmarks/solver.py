"""The solver beside rexpi 0.0.4, both to the same δ: python benchmarks/solver.py [--plot]"""

import sys
import time
from functools import partial

import jax
import numpy as np
import rexpi
from timing import FIGURES, duration, peer, row, table, warm

import rexpi_jax as rx

CASES = [(8, 4096), (32, 1024), (256, 32), (32, 1), (256, 1), (1024, 1)]
TOL = 1e-6  # the default of `solve`


def frequencies(n, count):
    return np.asarray(rx.estimate_frequency(n, np.geomspace(1e-8, 0.1, count) if count > 1 else 1e-4))


def whole_domain(n, count):
    """A third anywhere, a third above rounding, and a third with errors near 2."""
    rng, limit = np.random.default_rng(0), (n + 1) * np.pi - 0.01
    above = np.asarray(rx.estimate_frequency(n, 10 ** rng.uniform(-14, 0, count)))
    return np.choose(np.arange(count) % 3, [limit * rng.random(count), above, limit - 10 ** rng.uniform(-4, 0, count)])


def rexpi_time(n, omega):
    """For one problem, averaged over a sample that spans the batch evenly."""
    count = min(omega.size, 16 if n <= 32 else 2)
    sample = omega.ravel()[((np.arange(count) + 0.5) * omega.size / count).astype(int)]
    return peer(lambda: [rexpi.brib(float(w), n, tolequi=TOL) for w in sample] and None, 5 if n <= 32 else 1) / count


def compare():
    table("Time for each problem", "n × batch", "rexpi", "ours", "times faster", "whole domain", "cores busy")
    speedups = []
    for n, count in CASES:
        omega = frequencies(n, count)
        runs = [partial(rx.solve, n, omega)] + [partial(rx.solve, n, whole_domain(n, count))] * (count > 1)
        assert all(run().success.all() for run in runs)
        clocks = np.array([time.process_time(), time.perf_counter()])
        ours = np.atleast_1d(warm(*runs, seconds=3)) / count
        busy = np.divide(*([time.process_time(), time.perf_counter()] - clocks))
        theirs = rexpi_time(n, omega)
        speedups.append(theirs / ours[0])
        mixed = f"{ours[1] / ours[0]:.2f} ×" if count > 1 else ""
        row(f"{n} × {count}", duration(theirs), duration(ours[0]), f"{speedups[-1]:.0f}", mixed, f"{busy:.1f}")
    return speedups


def growth():
    table("One problem", "n", "time", "working memory")
    times = {}
    for n in (32, 128, 512, 2048, 8192):
        omega = frequencies(n, 1)
        times[n] = warm(partial(rx.solve, n, omega))
        memory = jax.jit(partial(rx.solve, n)).lower(omega).compile().memory_analysis().temp_size_in_bytes
        row(n, duration(times[n]), f"{memory / 1e6:.3g} MB")
    return times


def poles(count=4096):
    table("The poles of a batch", "n", "solve", "poles", "solves")
    for n in (8, 11, 32, 40, 63, 64):
        run = partial(rx.solve, n, frequencies(n, count))
        solving, finding = np.array(warm(run, run().approximant.poles)) / count
        row(n, duration(solving), duration(finding), f"{finding / solving:.0f}")


def without_the_call(n=32, count=200):
    table("One problem at a time inside a compiled loop", "n", "time")
    loop = jax.jit(partial(jax.lax.map, partial(rx.solve, n)))
    row(n, duration(warm(partial(loop, np.full(count, frequencies(n, 1)))) / count))


def plain_gradient(n=32):
    table("A plain gradient of the error, beside one of x²", "n", "time", "that of x²")
    gradients = jax.grad(lambda omega: rx.solve(n, omega).error), jax.grad(jax.lax.square)
    row(n, *map(duration, warm(*(partial(gradient, float(frequencies(n, 1))) for gradient in gradients))))


def draw(speedups, times):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", width_ratios=(3, 2))
    left.bar_label(left.bar([f"{n} × {count}" for n, count in CASES], speedups), fmt="%.0f")
    left.set(xlabel="degree × batch", ylabel="times faster than rexpi", ylim=(0, 1.15 * max(speedups)))
    right.loglog(list(times), list(times.values()), "o-")
    right.set(xlabel="degree", ylabel="seconds for one problem")
    figure.savefig(FIGURES / "speed.png", dpi=110)


if __name__ == "__main__":
    results = compare(), growth()
    poles()
    without_the_call()
    plain_gradient()
    if "--plot" in sys.argv:
        draw(*results)
