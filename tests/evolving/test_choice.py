"""The choice of a method is a function of plain facts, so these tests make no matrix and no state."""

from dataclasses import replace

import numpy as np
import pytest

from rexpi_jax.evolving.choice import choose
from rexpi_jax.evolving.facts import Drive, Energies, Facts, Look
from rexpi_jax.evolving.request import Purpose, read_settings
from rexpi_jax.evolving.times import Stops, Timeline
from rexpi_jax.operators.structure import Structure
from rexpi_jax.runtime.machine import CPU, GPU
from rexpi_jax.shifted.choice import cheapest_solver
from rexpi_jax.shifted.resolvent import Reuse

SIZE = 100_000
LINE = Structure(CPU, SIZE, 3e-4, is_tridiagonal=True, width=1, entries=2 * SIZE)
STENCIL = Structure(CPU, SIZE, 5e-4, width=2, entries=4 * SIZE)
CUBE = Structure(CPU, SIZE, 1e-3, width=2000, entries=6 * SIZE)


def facts(size=SIZE, end=2.0, tol=1e-8, machine=CPU, purpose=Purpose.CALL, **known):
    settings = read_settings(None, tol, "auto", None, np.float64, True, None)
    product = machine.seconds(5e-9 * size, kernels=1)
    usual = {"product_seconds": (product, product), "state_bytes": 16 * size, "memory_limit": 1e10}
    return Facts(
        settings,
        purpose,
        machine,
        size,
        1,
        1,
        Stops.of(Timeline(np.array(0.0), np.array([end]), np.zeros(0))),
        **usual | known,
    )


def test_a_tiny_problem_needs_no_closer_look():
    assert choose(facts(2, loose_bounds=(-1, 1))).method == "eigh"


def test_a_stiff_grid_takes_rational_steps_with_the_series_in_reserve():
    known, looks = facts(loose_bounds=(0, 1e7)), []
    answers = {
        Look.SOLVES: {"structure": LINE, "energies": Energies(5, 2)},
    }
    while hasattr(offer := choose(known), "look"):
        looks.append(offer.look)
        known = replace(known, **answers[offer.look])
    assert looks == [*answers]
    assert (offer.method, offer.window) == ("rational", (0, 27))
    assert offer.otherwise.method == "chebyshev"


@pytest.mark.parametrize(
    ("known", "plan", "method"),
    [
        ({"structure": LINE}, "RationalPlan", "rational"),
        ({"structure": CUBE}, "ChebyshevPlan", "chebyshev"),
        (
            {"structure": CUBE, "cannot_lose": False, "drive": Drive(CUBE, 1e-3, 0, 0, 0, 0, False, False)},
            "Either",
            "explicit",
        ),
        ({"size": 1000, "is_dense": True}, "Either", "eigh"),
    ],
)
def test_a_traced_h_gets_the_series_and_at_most_one_other_method(known, plan, method):
    offer = choose(facts(knows_H=False, purpose=Purpose.TRACED_CALL, **known))
    assert (type(offer).__name__, offer.method) == (plan, method)
    assert plan != "RationalPlan" or offer.otherwise.method == "chebyshev"


def test_a_narrow_spectrum_takes_products_without_a_look_at_the_pattern():
    assert choose(facts(loose_bounds=(-6, 6))).method == "chebyshev"


def test_a_gpu_takes_products_where_the_solves_would_go_to_the_host():
    for machine, method in ((CPU, "rational"), (GPU, "chebyshev")):
        plane = Structure(machine, SIZE, 5e-4, width=316, entries=4 * SIZE)
        known = facts(machine=machine, structure=plane, tight_bounds=(0, 2e5), energies=Energies(5, 2))
        assert choose(known).method == method


@pytest.mark.parametrize("machine", [CPU, GPU])
def test_a_stiff_band_takes_rational_steps_and_a_soft_one_the_series(machine):
    known = {"machine": machine, "structure": STENCIL._replace(machine=machine), "energies": Energies(5, 2)}
    assert choose(facts(tight_bounds=(0, 1e6), **known)).method == "rational"
    assert choose(facts(tight_bounds=(0, 100), **known)).method == "chebyshev"


def test_days_of_work_are_refused_with_each_methods_reason():
    known = {"tight_bounds": (0, 1e5), "structure": CUBE, "energies": Energies(0, 1e4)}
    with pytest.raises(ValueError, match=r"(?s)'eigh'.*GB.*'chebyshev'.*days"):
        choose(facts(end=1e4, tol=1e-4, **known))


@pytest.mark.parametrize(
    ("structure", "width", "method"), [(STENCIL, 1e6, "magnus"), (STENCIL, 10, "explicit"), (CUBE, 1e4, "explicit")]
)
def test_a_drive_takes_solves_only_if_it_is_stiff_and_they_are_cheap(structure, width, method):
    drive = Drive(structure, structure.product_seconds, width, 2.0, 1.0, 0.0, True, True)
    assert choose(facts(is_constant=False)).look is Look.DRIVE
    assert choose(facts(is_constant=False, drive=drive)).method == method


@pytest.mark.parametrize(
    ("structure", "reuse", "may_call_back", "name"),
    [
        (LINE, Reuse.OFTEN, True, "tridiagonal"),
        (STENCIL, Reuse.NEVER, True, "banded"),
        (STENCIL, Reuse.OFTEN, False, "banded"),
        (STENCIL, Reuse.OFTEN, True, "direct"),
        (STENCIL._replace(wants_direct=True), Reuse.NEVER, False, "direct"),
        (STENCIL._replace(machine=GPU), Reuse.OFTEN, True, "banded"),
        (CUBE, Reuse.OFTEN, False, "iterative"),
    ],
)
def test_each_structure_gets_its_solver(structure, reuse, may_call_back, name):
    assert cheapest_solver(structure, reuse, may_call_back).name == name
