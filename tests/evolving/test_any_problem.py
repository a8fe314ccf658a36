"""Draw a kind of H, what is traced and a transformation, leave the method to "auto", and hold the result to `expm`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import distance, oscillator, quickly

import rexpi_jax as rx

KINDS = ("dense", "tridiagonal", "banded", "matvec", "lossy", "driven", "held")
TRACED = ("v", "H", "times")
TOL = 1e-8


def problem(kind):
    """From a scale of H to H, its matrix at the scale 1, and the grid."""
    matrix, x = oscillator(
        {"dense": 40, "matvec": 40, "held": 6}.get(kind, 520), 5 if kind in ("banded", "driven") else 3
    )
    matrix = sparse.csr_array(matrix - 1j * sparse.diags_array(1.0 * (x > 2)) if kind == "lossy" else matrix)
    entries, dense = BCOO.from_scipy_sparse(matrix), matrix.toarray()
    makers = {
        "dense": lambda scale: scale * dense,
        "matvec": lambda scale: rx.Operator(lambda y: scale * (dense @ y)),
        "tridiagonal": lambda scale: rx.Tridiagonal(scale * dense.diagonal(), scale * dense.diagonal(1)),
        "driven": lambda scale: rx.Driven(matrix, (matrix, lambda t: (scale - 1) + 0 * t)),
        "held": lambda scale: rx.Driven(dense, (dense, rx.Sampled([0.0, 0.3], (scale - 1) * np.ones(2), 0))),
    }
    return makers.get(kind, lambda scale: entries if isinstance(scale, float) else scale * entries), dense, x


@pytest.mark.parametrize("seed", range(len(KINDS) * len(TRACED)))
@pytest.mark.slow
def test_the_result_is_the_same_whatever_is_traced(seed):
    rng, kind, traced = np.random.default_rng(seed), KINDS[seed % 7], TRACED[seed % 3]
    make, matrix, x = problem(kind)
    smooth = np.exp(-((x - 1) ** 2) / (2 + 30 * (kind == "held")))
    v = (
        smooth
        * (1 + rng.choice([0, 1e-10, 1e-6, 1e-3]) * np.exp(1j * rng.uniform(10, 60) * x))
        / np.linalg.norm(smooth)
    )
    times = np.sort(rng.uniform(0 if kind == "lossy" else -0.5, 0.5, rng.choice([1, 3])))

    def states(p):
        given = p * v if traced == "v" else v, p * times if traced == "times" else times
        return rx.evolve(make(p if traced == "H" else 1.0), *given, tol=TOL)

    expected = np.array([linalg.expm(-1j * t * matrix) @ v for t in times])
    match rng.choice(["jit", "vmap", "grad"]):
        case "jit":
            assert distance(quickly(states)(1.0), expected) <= TOL
        case "vmap":
            assert distance(quickly(jax.vmap(states))(jnp.array([0.5, 1]))[1], expected) <= TOL
        case "grad":
            change = expected if traced == "v" else -1j * times[:, None] * (expected @ matrix.T)
            slope = quickly(jax.grad(lambda p: (states(p) @ v).real.mean()))(1.0)
            assert slope == pytest.approx((change @ v).real.mean(), abs=100 * TOL)
