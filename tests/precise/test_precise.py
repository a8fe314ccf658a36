import sys

import flint
import jax
import numpy as np
import pytest
from truth import LEVELS, OMEGAS, REFERENCE, TABLE_2

import rexpi_jax as rx


@pytest.mark.slow
def test_every_reference_error():
    errors = [float(rx.precise.solve(n, omega).error) for n, omega, *_ in REFERENCE]
    np.testing.assert_allclose(errors, REFERENCE["error"], rtol=1e-11)


def test_table_2_at_degree_256():
    errors = [float(rx.precise.solve(256, omega, digits=30, tol=1e-3).error) for omega in OMEGAS[256]]
    assert (abs(errors - TABLE_2[256]) <= 0.005 * LEVELS).all()


@pytest.mark.parametrize(("n", "omega"), [(12, "5.674"), (7, "-3.1")])
def test_nodes_values_and_poles_have_the_precision(n, omega):
    before = flint.ctx.prec
    with jax.enable_x64(False):
        solution = rx.precise.solve(n, omega, digits=60, tol=1e-30)
    r = solution.approximant
    poles, z = r.poles(), flint.acb(0.25, 0.5)
    assert flint.ctx.prec == before
    assert (len(solution.nodes), len(poles), solution.success) == (2 * n + 1, n, True)
    with flint.ctx.workprec(300):
        for x in solution.nodes:
            assert abs(r(flint.acb(0, x)) - flint.acb(0, flint.arb(omega) * x).exp()) < 1e-58
        assert all(abs(abs(e) / solution.error - 1) < 1e-15 for e in r.phase_error(solution.extrema))
        assert abs((-1) ** n * np.prod([(z + s.conjugate()) / (z - s) for s in poles]) - r(z)) < 1e-50


def test_the_edges_of_the_domain():
    assert float(rx.precise.solve(0, 1).error) == pytest.approx(2 * np.sin(0.5), rel=1e-12)
    assert rx.precise.solve(3, 0).error == 0
    assert float(rx.precise.solve(3, 4 * np.pi - 0.01).error) == pytest.approx(2 - 2.5e-5, abs=1e-6)
    with pytest.warns(RuntimeWarning, match="TRIVIAL"):
        assert rx.precise.solve(3, 13).status == rx.Status.TRIVIAL


def test_too_few_digits_says_how_many_are_needed():
    with pytest.raises(ValueError, match="needs digits = 45"):
        rx.precise.solve(32, 32.7, digits=44)
    assert rx.precise.solve(32, 32.7, digits=45).success


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(ImportError, match=r"rexpi-jax\[precise\]"):
        rx.precise.solve(3, 1.0)


def test_the_error_is_at_most_two():
    assert 1.99 < rx.precise.solve(4, 5 * np.pi - 1e-9).error <= 2
