import itertools

import numpy as np
import pytest
from truth import needs_long_double

import rexpi_jax as rx
from rexpi_jax.propagation import table


def phase(entry, z):
    """The continuous phase of R(iz), in extended precision."""
    poles = entry.poles.astype(np.clongdouble)[:, None]
    return 2 * np.arctan((z - poles.imag) / poles.real).sum(axis=0)


@needs_long_double
@pytest.mark.parametrize("level", table.LEVELS)
@pytest.mark.slow
def test_each_entry_is_a_best_approximant_within_its_error(level):
    for degree in table.STORED_DEGREES:
        entry = table.entry(degree, level)
        assert entry.poles.size == degree
        assert (entry.poles.real > 0).all()
        z = entry.omega * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 40 * degree + 1, dtype=np.longdouble))
        rounding = np.finfo(float).eps * entry.omega / 2  # of the poles
        assert abs(phase(entry, z) - z).max() <= level + rounding
        assert rx.estimate_error(degree, entry.omega) > 0.9 * level


@pytest.mark.slow
def test_the_next_degree_differs_wherever_an_entry_errs():
    """The check of a window compares the two, so it has no blind spot."""
    for degree, level in itertools.product(table.DEGREES, table.LEVELS):
        z = table.entry(degree, level).omega * np.geomspace(1, 1e6, 2000)
        ours, next_degree = (np.exp(1j * phase(table.entry(n, level), z)) for n in (degree, degree + 1))
        error = abs(ours - np.exp(1j * z.astype(np.longdouble)))
        assert (error <= 4 * abs(ours - next_degree) + 10 * level + 1e-13).all(), (degree, level)
