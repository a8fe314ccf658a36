"""No GPU runs these tests. They show that the programs lower for one, with nothing left on the host."""

import re

import jax
import jax.numpy as jnp
import pytest

import rexpi_jax as rx

OMEGA = jnp.linspace(10, 20, 4)


def propagate(make_hamiltonian):
    def loss(diagonal):
        return rx.propagator(1.0, (0, 20))(make_hamiltonian(diagonal), jnp.ones(4))[0].real

    return jax.value_and_grad(loss)


PROGRAMS = {
    "solve": lambda omega: rx.solve(8, omega).error,
    "float32": lambda omega: rx.solve(8, omega, dtype=jnp.float32).error,
    "gradient": jax.grad(lambda omega: rx.solve(8, omega).approximant(0.5j).real.sum()),
    "poles": lambda omega: rx.solve(8, omega).approximant.partial_fractions().residues,
    "dense": propagate(jnp.diag),
    "tridiagonal": propagate(lambda diagonal: rx.Tridiagonal(diagonal, 1.0)),
    "matrix-free": propagate(lambda diagonal: rx.Operator(matvec=lambda x: diagonal * x)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_cuda(name):
    text = jax.jit(PROGRAMS[name]).trace(OMEGA).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert all(target.startswith("cu") for target in targets), targets
    # Export refuses host callbacks. cuSPARSE's calls are only not yet on its list of stable ones.
    allowed = [jax.export.DisabledSafetyCheck.custom_call(target) for target in targets if "cusparse" in target]
    exported = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"], disabled_checks=allowed)(OMEGA)
    assert not re.search(r"custom_call @\S*(lapack|callback)", exported.mlir_module())
