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


def our_table(omega, digits):
    return rx.precise.solve(32, omega, digits=digits).approximant.partial_fractions()


def their_table(omega, digits):
    flamp.set_dps(digits)
    return rexpi.brib(gmpy2.mpfr(omega), 32, tolequi=1e-12).getpartialfractioncoef()


def precise():
    columns = "ω", "digits", "poles and residues", "rexpi with flamp", "`find_frequency`", "`find_degree`"
    table("At n = 32 to δ ≤ 1e-12, and the searches over a solve", *columns)
    for omega, digits in (("84.16", 40), ("52.5", 40), ("32.7", 50)):
        ours, theirs = warm(partial(our_table, omega, digits)), once(partial(their_table, omega, digits))[0]
        solve = partial(rx.precise.solve, 32, omega, digits=digits)
        error = 1.001 * float(solve().error)
        searches = ((rx.precise.find_frequency, 32), (rx.precise.find_degree, omega))
        unit, *seconds = warm(solve, *(partial(*search, error, digits=digits) for search in searches))
        row(omega, digits, duration(ours), f"{theirs / ours:.0f} ×", *(f"{own / unit:.1f}" for own in seconds))


if __name__ == "__main__":
    aaa()
    precise()
