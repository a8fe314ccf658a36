import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import exact_evolution, run_python, with_devices

import rexpi_jax as rx
from rexpi_jax.linear import kept
from rexpi_jax.linear.ordering import ordering

N = 150
RNG = np.random.default_rng(0)
V = RNG.standard_normal((N, 2)) + 1j * RNG.standard_normal((N, 2))


def hermitian(rows, columns):
    matrix = sparse.coo_array((RNG.uniform(0, 0.3, rows.size) * np.exp(1j * rows), (rows, columns)), shape=(N, N))
    return sparse.csr_array(matrix + matrix.conj().T + sparse.diags_array(RNG.uniform(-1, 1, N)))


INDEX = np.arange(N)
PATTERNS = {
    "ring": (hermitian(INDEX, (INDEX + 1) % N), True),
    "shuffled band": (hermitian(*RNG.permutation(N)[np.c_[[INDEX[1:], INDEX[:-1]], [INDEX[3:], INDEX[:-3]]]]), True),
    "graph": (hermitian(*RNG.integers(N, size=(2, 4 * N))), False),
}


@pytest.fixture(scope="module")
def step():
    return rx.propagator(1.0, (-4, 4))


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.mostly_slow
def test_values_and_gradients_in_a_loop_of_ones_own(step, name):
    matrix, is_banded = PATTERNS[name]
    entries = BCOO.from_scipy_sparse(matrix)
    assert (ordering(N, *matrix.nonzero()).width <= 6) == is_banded

    @jax.jit
    def twice(H, v):
        return jax.lax.scan(lambda v, _: (step(H, v), None), v, length=2)[0]

    np.testing.assert_allclose(twice(rx.Direct(matrix), V), exact_evolution(matrix.toarray(), V, [2])[0], atol=1e-9)
    direction = matrix.multiply(np.cos(INDEX[:, None] + INDEX)).tocsr()
    changed = direction[*np.asarray(entries.indices).T]

    def overlap(strength, mix):
        H = BCOO((entries.data + strength * changed, entries.indices), shape=(N, N))
        return jnp.vdot(V, twice(rx.Direct(H), V + mix * V[::-1])).real

    unitary, frechet = linalg.expm_frechet(-2j * matrix.toarray(), -2j * direction.toarray())
    expected = np.vdot(V, frechet @ V).real, np.vdot(V, unitary @ V[::-1]).real
    np.testing.assert_allclose(jax.grad(overlap, (0, 1))(0.0, 0.0), expected, atol=1e-6)


def test_factors_are_kept_within_their_limit_and_never_outlive_their_matrix(step, monkeypatch):
    matrix = PATTERNS["ring"][0].copy()
    kept.kept.clear()
    step(rx.Direct(matrix), V)
    held = kept.kept.bytes
    step(rx.Direct(matrix), V)
    assert kept.kept.bytes == held > step.degree * N * 16
    monkeypatch.setattr(kept, "KEPT_BYTES", held // 2)
    matrix.data *= 0.5
    np.testing.assert_allclose(step(rx.Direct(matrix), V), exact_evolution(matrix.toarray(), V, [1])[0], atol=1e-9)
    assert 0 < kept.kept.bytes <= held // 2


def test_direct_refuses_a_dense_matrix(step):
    with pytest.raises(TypeError, match="takes a sparse matrix"):
        step(rx.Direct(np.eye(N)), V)


def test_matrices_that_differ_in_one_entry_never_share_factors(step):
    matrix = PATTERNS["ring"][0].tolil()
    for energy in [*np.linspace(-1, 1, 6), -1]:
        matrix[1, 1] = energy
        np.testing.assert_allclose(step(rx.Direct(matrix), V), exact_evolution(matrix.toarray(), V, [1])[0], atol=1e-9)


SOLVING = """
import atexit, os, sys, warnings
import jax, numpy as np, rexpi_jax as rx
from scipy import linalg, sparse

jax.config.update("jax_enable_x64", True)
A = sparse.random_array((150, 150), density=0.03, random_state=0) / 4
step, v = rx.propagator(1.0, (-4, 4)), np.ones(150)

def solve(scale):
    H = scale * (A + A.T)
    print(abs(np.asarray(step(rx.Direct(H), v)) - linalg.expm(-1j * H.toarray()) @ v).max() < 1e-8, flush=True)
"""


@pytest.mark.parametrize("before", ["", "solve(1.0)"])
@pytest.mark.slow
def test_a_solve_in_an_atexit_function(before):
    assert run_python(f"{SOLVING}\natexit.register(solve, 0.5)\n{before}").split() == ["True"] * (1 + bool(before))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_a_fork_disturbs_neither_the_child_nor_the_factors_of_the_parent():
    forking = """
warnings.simplefilter("ignore")  # JAX warns of any fork
sys.unraisablehook = print
solve(1.0)
if not (child := os.fork()):
    print(True, flush=True)
    os._exit(0)
os.waitpid(child, 0)
solve(1.0)
"""
    assert run_python(SOLVING + forking, env=with_devices(1)).split() == ["True"] * 3
