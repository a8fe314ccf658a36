import copy
import pickle
import sys
from decimal import Decimal
from fractions import Fraction

import flint
import jax
import mpmath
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


@pytest.mark.parametrize("row", REFERENCE[[0, 3, 6, 9, 12]], ids=str)
@pytest.mark.mostly_slow
def test_the_searches_find_the_reference_problems(row):
    n, omega, error, first, _ = row
    solution = rx.precise.find_frequency(n, error)
    assert solution.success
    assert error * (1 - 1e-12) <= solution.error <= error
    assert abs(float(solution.omega) - omega) <= 2e-12 * error / first + 1e-15 * omega
    assert [rx.precise.find_degree(-omega, error * (1 + s * 1e-10)).degree for s in (1, -1)] == [n, n + 1]


@pytest.mark.parametrize(
    ("n", "error", "tol"), [(1, "1e-1000", 1e-12), (0, 1.5, 1e-30), (16, 2**-53, "1e-400"), (7, 1.9999999, 1e-12)]
)
@pytest.mark.mostly_slow
def test_the_searches_invert_each_other_at_any_size(n, error, tol):
    solution = rx.precise.find_frequency(n, error, tol=tol)
    with flint.ctx.workprec(5000):
        assert 0 <= 1 - solution.error / flint.arb(error) <= flint.arb(tol)
        if n == 0:
            assert abs(2 * (solution.omega / 2).sin() - 1.5) < 2e-30
        if n == 1:  # the leading term as ω → 0
            assert abs(solution.omega**3 / 48 / flint.arb(error) - 1) < 1e-12
    assert rx.precise.find_degree(solution.omega, error, tol=tol).degree == n


def test_the_degree_below_the_answer_may_lie_at_its_edge():
    assert [rx.precise.find_degree(k * np.pi, 1.0).degree for k in (2, 3)] == [2, 3]


def test_a_tie_that_nothing_decides_gives_a_warning():
    with flint.ctx.workprec(400), pytest.warns(RuntimeWarning, match="may too"):
        assert rx.precise.find_degree(1, 2 * flint.arb(0.5).sin()).degree == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rx.precise.find_frequency(8, 1e-400), "as text"),
        (lambda: rx.precise.find_frequency(8, "1e-60", digits=50), "needs digits = 7[45]"),
        (lambda: rx.precise.find_frequency(8, "1e-999999999"), "larger error"),
        (lambda: rx.precise.find_frequency(8000, 1e-30, digits=1000), "days|memory"),
        (lambda: rx.precise.solve(500, 1000, digits=10**6), "days"),
        (lambda: rx.precise.find_degree(1e5, 1e-30), "degree 8192"),
        (lambda: rx.precise.solve(1, "1e-400", digits=None).approximant.rounded(), "beyond the range"),
        (lambda: rx.precise.find_degree(mpmath.inf, 1e-30), "omega must be finite"),
        (lambda: rx.precise.find_degree("1,5", 1e-30), "omega must be a finite number"),
    ],
)
def test_impossible_requests_are_refused_at_once(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_long_numbers_are_not_rounded():
    with mpmath.workdps(70):
        omegas = [mpmath.mpf(11) / 10, "1.1", "11/10", Fraction(11, 10), Decimal("1.1")]
    for omega in omegas:
        solution = rx.precise.solve(0, omega, digits=None, tol=1e-60)
        with flint.ctx.workprec(300):
            assert abs(solution.error - 2 * flint.arb("0.55").sin()) < 1e-60


@pytest.mark.parametrize(("n", "omega"), [(12, "5.674"), (7, "-3.1"), (0, 1)])
def test_fractions_reproduce_the_approximant(n, omega):
    r = rx.precise.solve(n, omega, digits=60).approximant
    whole, stages = r.partial_fractions(), r.staged_fractions(3)
    with flint.ctx.workprec(300):
        assert whole.poles == tuple(pole.conjugate(exact=True) for pole in reversed(r.poles()))
        for z in (0.3j, 1j, 0.1 - 0.7j):
            assert abs(whole(z) - r(z)) - 1e-60 < whole.rounding_error < 1e-50
            assert abs(np.prod([stage(z) for stage in stages]) - r(z)) < 1e-55


@pytest.mark.parametrize("again", [lambda value: pickle.loads(pickle.dumps(value)), copy.copy, copy.deepcopy])
def test_results_can_be_pickled(again):
    solution = rx.precise.solve(7, "3.1", digits=80)
    fractions, loaded = solution.approximant.partial_fractions(), again(solution)
    assert (loaded.error, loaded.nodes, loaded.status) == (solution.error, solution.nodes, rx.Status.CONVERGED)
    assert again(fractions).residues == loaded.approximant.partial_fractions().residues == fractions.residues


@pytest.mark.slow
@pytest.mark.parametrize("omega", [84.16, 50.0, 1.0])
def test_a_rounded_approximant_keeps_its_poles_and_makes_a_step(omega):
    solution = rx.precise.solve(32, omega, digits=None)
    r = pickle.loads(pickle.dumps(solution.approximant.rounded()))
    np.testing.assert_allclose(r.poles(), np.array(solution.approximant.poles(), complex), rtol=1e-15)
    assert rx.assess(r).error == pytest.approx(float(solution.error), abs=2e-14)
    energies = np.linspace(-1, 1, 20)
    state = rx.Propagator.from_approximant(r, (-1, 1))(np.diag(energies), np.ones(20))
    assert abs(state - np.exp(-1j * omega * energies)).max() <= float(solution.error) + 3e-14
