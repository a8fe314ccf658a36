"""What a call returns does not change when the caller later writes to the arrays that went in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import rexpi_jax as rx

N = 8
V = np.cos(np.arange(N))


class Inputs:
    """Seeded arrays that JAX could share, since they are aligned to 64 bytes."""

    def __init__(self, seed):
        self.rng, self.given = np.random.default_rng(seed), []

    def array(self, values):
        values = np.asarray(values)
        memory = np.zeros(values.nbytes + 64, np.uint8)
        start = -memory.ctypes.data % 64
        array = memory[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
        array[...] = values
        self.given.append(array)
        return array

    def between(self, low, high, *shape):
        return self.array(self.rng.uniform(low, high, shape))

    def degrees(self):
        return self.array(np.array([3, 4], np.int32))

    def dense(self):
        return self.array(np.diag(self.rng.uniform(1, 2, N)) + 0.1)

    def tridiagonal(self):
        return rx.Tridiagonal(self.between(1, 2, N), self.between(0, 0.2, N - 1))

    def sparse(self):
        matrix = sparse.coo_array(self.dense())
        matrix.data, matrix.coords = self.array(matrix.data), tuple(map(self.array, matrix.coords))
        return matrix

    def function(self):
        diagonal = self.between(1, 2, N)
        return rx.Operator(lambda x: diagonal * x)

    def overwrite(self):
        for array in self.given:
            array[...] = 1


def step():
    return rx.propagator(1.0, (0, 3))


def plan_with(mass, inputs):
    run = rx.evolution(np.diag(V), inputs.array(V), inputs.between(0, 1, 2), mass=mass, t0=inputs.between(0, 1))
    return lambda v: run(np.diag(V), v)


def driven_plan(inputs):
    H = rx.Driven(np.diag(V), (np.eye(N), lambda t: t * (t > 0.5)))
    run = rx.evolution(H, V, inputs.between(1, 2, 2), breaks=inputs.array([0.5]), tol=1e-6)
    return lambda v: run(H, v)


VALUES = {
    "solve": lambda a: rx.solve(a.degrees(), a.between(6, 9, 2), tol=a.between(1e-6, 1e-5, 2)),
    "find_frequency": lambda a: rx.find_frequency(a.degrees(), a.between(1e-4, 1e-3, 2)),
    "find_degree": lambda a: rx.find_degree(a.between(2, 3, 2), a.between(1e-2, 1e-1, 2)),
    "find_steps": lambda a: rx.find_steps(a.degrees(), a.between(20, 30, 2), a.between(1e-2, 1e-1, 2)),
    "history": lambda a: rx.history(a.degrees(), a.between(6, 9, 2), steps=2),
    "pade": lambda a: rx.pade(2, a.between(1, 2, 2)),
    "aaa": lambda a: rx.aaa(2, a.between(1, 2), test_nodes=a.array(np.linspace(-1, 1, 20))),
    "interpolate": lambda a: rx.interpolate(a.array([-0.5, 0, 0.5]), a.between(1, 2)),
    "sweep": lambda a: rx.sweep(a.degrees(), a.between(6, 9, 2)),
    "propagator": lambda a: rx.propagator(a.array(1.0), a.array([0.0, 3])),
    "evolve": lambda a: rx.evolve(a.dense(), a.array(V + 0j), a.array(0.0)),
}
FUNCTIONS = {
    "a dense factored step": lambda a: step().factor(a.dense(), a.between(0, 1)),
    "a tridiagonal one, with a mass": lambda a: step().factor(a.tridiagonal(), mass=a.tridiagonal()),
    "a direct one": lambda a: step().factor(rx.Direct(a.sparse())),
    "a matrix-free one, with a mass": lambda a: step().factor(rx.Operator(jnp.flip), mass=a.dense()),
    **{
        f"a plan with a {kind} mass": lambda a, kind=kind: plan_with(getattr(a, kind)(), a)
        for kind in ("dense", "tridiagonal", "sparse", "function")
    },
    "a driven plan": driven_plan,
}


@pytest.mark.parametrize("name", {**VALUES, **FUNCTIONS})
@pytest.mark.mostly_slow
def test_a_result_keeps_nothing_of_the_callers(name):
    for seed in range(2):
        inputs = Inputs(seed)
        result = {**VALUES, **FUNCTIONS}[name](inputs)

        def look(result=result):
            return [np.array(leaf) for leaf in jax.tree.leaves(result(V) if name in FUNCTIONS else result)]

        before = look()
        inputs.overwrite()
        for then, now in zip(before, look(), strict=True):
            np.testing.assert_array_equal(now, then)
