"""The rules by which "auto" picks a method and a solver, as plans show them."""

import numpy as np
import pytest
from scipy import sparse
from truth import X, oscillator, shown

import rexpi_jax as rx
from rexpi_jax.runtime.machine import CPU, GPU, standing_in

LINE, GRID = oscillator(3000, 3)
PACKET = np.exp(-((GRID - 1) ** 2) / 2)
CHAIN = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(3000, 3000))
AXIS, X_AXIS = oscillator(40, 3)
PLANE, HILL = sparse.kronsum(AXIS, AXIS), np.kron(*[np.exp(-(X_AXIS**2) / 2)] * 2)

CONSTANT = {
    "tiny": (X, [1, 0], 2.0, "eigh"),
    "tiny, with a high empty level": (np.diag([0, 1, 1e9]), [1, 1, 0], 2.0, "rational"),
    "a stiff line": (LINE, PACKET, 2.0, "rational"),
    "a stiff line with a rough state": (LINE, np.eye(3000)[9], 0.1, "chebyshev"),
    "a lattice": (CHAIN, PACKET, 2.0, "chebyshev"),
    "a short lattice for a long time": (CHAIN.tocsr()[:300, :300], np.eye(300)[9], 2e4, "eigh"),
    "a plane": (PLANE, HILL, 2.0, "chebyshev"),
    "a small loss": (X - 1j * np.eye(2), [1, 0], 2.0, "expm"),
}


@pytest.mark.parametrize("name", CONSTANT)
@pytest.mark.mostly_slow
def test_a_constant_h_gets_the_method_that_suits_it(name, on_cpu):
    *problem, method = CONSTANT[name]
    assert rx.evolution(*problem, tol=1e-9).method == method


@pytest.mark.parametrize("machine", [CPU, GPU])
@pytest.mark.slow
def test_on_each_machine_a_stiff_band_takes_solves_and_a_soft_one_products(machine):
    with standing_in(machine):
        assert [rx.evolution(H, PACKET, 2.0).method for H in (oscillator(3000, 5)[0], CHAIN)] == [
            "rational",
            "chebyshev",
        ]


@pytest.mark.parametrize(
    ("H0", "v", "expected"),
    [
        (LINE, PACKET, {"method": "magnus", "solver": "banded"}),
        (CHAIN, PACKET, {"method": "explicit"}),
        (PLANE, HILL, {"method": "explicit"}),
    ],
)
@pytest.mark.slow
def test_a_drive_takes_solves_only_if_it_is_stiff_and_they_are_cheap(H0, v, expected, on_cpu):
    H = rx.Driven(H0, (sparse.diags_array(np.linspace(0, 1, v.size)), lambda t: t))
    assert shown(rx.evolution(H, v, 1.0, tol=1e-6)).items() >= expected.items()
