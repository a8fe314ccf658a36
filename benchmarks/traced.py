"""`evolve` with a traced H and no hint, beside the best method through a plan: python benchmarks/traced.py [MODEL ...]

All calls are under `jit`. The last line lists what falls short:

    choice   "auto" takes at most twice as long as the best plan
    grad     a gradient takes at most 8 times as long as a run
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse
from timing import duration, once, row, table, warm

import rexpi_jax as rx

TOL = 1e-8


class Model(NamedTuple):
    H: Callable  # of p
    p: object
    v: np.ndarray
    times: object
    methods: tuple = ("chebyshev", "rational")  # that could be the best
    is_batch: bool = False  # along the first axis of p


def line(potential, size=2048, end=2.0):
    x, h = np.linspace(-12, 12, size, retstep=True)
    return Model(
        lambda p: rx.Tridiagonal(1 / h**2 + potential(x, p), -0.5 / h**2), 1.0, np.exp(-((x - 3) ** 2) / 2), end
    )


def smooth():
    return line(lambda x, p: x**2 / 2 + p * x)


def kinks():
    return line(lambda x, p: p * abs(abs(x) - 2))


def outputs():
    return smooth()._replace(times=np.linspace(0, 2, 201))


def five_point():
    """A real sparse H with traced values."""
    x, h = np.linspace(-12, 12, 2048, retstep=True)
    weights = np.array([1 / 24, -2 / 3, 5 / 4, -2 / 3, 1 / 24]) / h**2
    H = BCOO.from_scipy_sparse(sparse.diags_array(weights, offsets=range(-2, 3), shape=(2048, 2048)))
    rows, columns = np.asarray(H.indices).T
    well = (rows == columns) * x[rows] ** 2 / 2
    return smooth()._replace(H=lambda p: BCOO((H.data + p * well, H.indices), shape=H.shape))


def disorder():
    energies = np.random.default_rng(0).uniform(-1, 1, (256, 400))
    return Model(lambda p: rx.Tridiagonal(p, -1.0), energies, np.eye(400)[200], 50.0, ("chebyshev",), is_batch=True)


def plane():
    """An `Operator`, with the potential at each point traced."""
    x, h = np.linspace(-8, 8, 128, retstep=True)
    squares = np.add.outer(x**2, x**2)

    def H(potential):
        def matvec(y):
            y = y.reshape(squares.shape)
            around = sum(jnp.roll(y, step, axis) for step in (1, -1) for axis in (0, 1))
            return ((4 * y - around) / (2 * h**2) + potential * y).ravel()

        return rx.Operator(matvec)

    return Model(H, squares / 2, np.exp(-np.add.outer((x - 2) ** 2, x**2) / 2).ravel(), 2.0, ("chebyshev",))


def dense(end=1.0):
    A, B = (M + M.T for M in np.random.default_rng(0).standard_normal((2, 1000, 1000)) / 90)
    return Model(lambda p: A + p * B, 1.0, np.eye(1000)[0], end, ("chebyshev", "eigh"))


def dense_long():
    return dense(1e4)


MODELS = {make.__name__: make for make in (smooth, outputs, five_point, kinks, disorder, plane, dense, dense_long)}


def measured(model):
    """For each plan, for "auto" and for its gradient: the seconds of a first call and of a warm one."""
    batched, p = jax.vmap if model.is_batch else lambda run: run, jnp.asarray(model.p)
    typical = model.H(model.p[0] if model.is_batch else model.p)
    plans = {method: rx.evolution(typical, model.v, model.times, tol=TOL, method=method) for method in model.methods}
    calls = {method: batched(lambda p, plan=plan: plan(model.H(p), model.v)) for method, plan in plans.items()}
    calls["auto"] = auto = batched(lambda p: rx.evolve(model.H(p), model.v, model.times, tol=TOL))
    calls["grad"] = jax.grad(lambda p: (abs(auto(p)) ** 2 * np.linspace(0, 1, model.v.size) ** 2).sum())
    jitted = [lambda call=jax.jit(call): call(p) for call in calls.values()]  # noqa: B008
    firsts, results = zip(*map(once, jitted), strict=True)
    assert np.linalg.norm(results[0] - results[-2], axis=-1).max() <= 2 * TOL * np.linalg.norm(model.v)
    return dict(zip(calls, firsts, strict=True)), dict(zip(calls, warm(*jitted), strict=True))


if __name__ == "__main__":
    short = []
    table("A traced H", "model", "best plan", "its time", "auto", "over the plan", "gradient", "first: auto, gradient")
    for name in sys.argv[1:] or MODELS:
        first, times = measured(model := MODELS[name]())
        best = min(model.methods, key=times.get)
        ratios = {"choice": times["auto"] / times[best], "grad": times["grad"] / times["auto"]}
        waits = f"{first['auto']:.1f} s, {first['grad']:.1f} s"
        row(
            name,
            best,
            *map(duration, (times[best], times["auto"])),
            f"{ratios['choice']:.1f}",
            duration(times["grad"]),
            waits,
        )
        short += [f"{name}:{what}" for what, limit in (("choice", 2), ("grad", 8)) if ratios[what] > limit]
    print(f"{len(short)} fall short:", *short)
