"""AAA and arbitrary precision beside their peers: python benchmarks/methods.py"""

import warnings
from functools import partial

import baryrat
import flamp
import gmpy2
import numpy as np
import rexpi
from scipy.interpolate import AAA
from timing import duration, once, peer, row, table, warm

import rexpi_jax as rx


def aaa():
    table("AAA on equispaced nodes", "n", "test nodes", "rexpi-jax", "SciPy", "baryrat")
    for n, omega, count in ((8, 13.99, 1100), (32, 84.16, 4900), (128, 380.0, 4900)):
        x = np.linspace(-1, 1, count)
        f = np.exp(1j * omega * x)
        ours = warm(partial(rx.aaa, n, omega, test_nodes=count))
        peers = (
            partial(AAA, x, f, rtol=0, max_terms=n + 1, clean_up=False),
            partial(baryrat.aaa, x, f, tol=0, mmax=n + 1),
        )
        with warnings.catch_warnings(action="ignore"):
            row(n, count, duration(ours), *(f"{peer(run, 3 if n < 100 else 1) / ours:.1f} ×" for run in peers))


def precise():
    table("50 digits, to δ ≤ 1e-12", "n", "ω", "rexpi-jax", "rexpi with flamp")
    flamp.set_dps(50)
    for omega in ("84.16", "32.7"):
        ours = warm(partial(rx.precise.solve, 32, omega))
        theirs, _ = once(partial(rexpi.brib, gmpy2.mpfr(omega), 32, tolequi=1e-12))
        row(32, omega, duration(ours), f"{theirs / ours:.0f} ×")


if __name__ == "__main__":
    aaa()
    precise()
