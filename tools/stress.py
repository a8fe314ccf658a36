"""Solve every n ≤ 1024 at (n + 1) π - 0.01, and a million seeded problems: python tools/stress.py [count]

Every problem must succeed with a bracket that keeps its promise. A sample of the certificates is checked on a
dense grid in extended precision, by the tests' own evaluation.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import rexpi_jax as rx

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from truth import dense_error, random_problems

jax.config.update("jax_enable_x64", True)

TOL = 1e-6
# The degrees, their share of the problems, the size of a call, and how many of each call meet the dense grid.
BANDS = [(0, 32, 0.8, 16384, 60), (33, 128, 0.17, 4096, 10), (129, 512, 0.025, 1024, 3), (513, 1024, 0.005, 256, 1)]


def faults(degrees, omegas, max_degree, checked):
    """The problems that fail, and the most passes."""
    solution = jax.device_get(rx.solve(degrees, omegas, tol=TOL, max_degree=max_degree))
    gap, converged = solution.error - solution.lower_bound, solution.status == rx.Status.CONVERGED
    good = solution.success & (gap >= 0) & (gap <= np.where(converged, TOL * solution.error * (1 + 1e-9), 5e-14))
    estimate = np.asarray(rx.estimate_error(degrees, omegas))
    good &= abs(solution.error - estimate) <= 0.016 * estimate + 5e-14
    for i in range(min(checked, len(degrees))):
        good[i] &= abs(dense_error(solution[i]) - solution.error[i]) <= TOL / 10 * solution.error[i] + 3e-14
    return list(zip(degrees[~good].tolist(), omegas[~good].tolist(), strict=True)), solution.steps.max()


def report(name, results):
    failed = [problem for problems, _ in results for problem in problems]
    print(f"{name}: {len(failed)} faults, at most {max(steps for _, steps in results)} passes", *failed[:9], flush=True)
    return len(failed)


if __name__ == "__main__":
    total, failures = int(sys.argv[1]) if len(sys.argv) > 1 else 10**6, 0
    for low, high, share, size, checked in BANDS:
        edge = np.resize(np.random.default_rng(0).permutation(np.arange(low, high + 1)), max(size, high + 1 - low))
        results = [faults(part, (part + 1) * np.pi - 0.01, high, 33) for part in edge.reshape(-1, size)]
        failures += report(f"every n from {low} to {high} at the edge", results)
        calls = -(-round(share * total) // size)
        results = [faults(*random_problems([low, seed], low, high, size), high, checked) for seed in range(calls)]
        failures += report(f"{calls * size:,} seeded problems", results)
    sys.exit(failures > 0)
