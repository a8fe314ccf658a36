"""`evolve` on a zoo of models, in each way that a JAX user calls it, beside diffrax under the same transformation.

    python benchmarks/zoo.py [MODEL ...]

Each cell runs in a new process, so its first call is a real one. The last line lists what falls short:

    jit      takes at most 1.5 times the plain call
    vmap     a member takes no longer than the same run alone under jit, but for noise
    grad     takes at most 8 times jit
    peer     jit and grad beat the peer, 5 times over for a stiff H; a batch has the model's `lead`
    first    the wait for the compiler is at most 1.25 times the peer's under jit, taken as 2 s or more, and
             for a gradient at most 3 times
    error    states are within TOL of the peer's tightest run, and gradients agree with its differences

We get TOL as our tolerance, as a user would give it. The peer gets the loosest tolerance at which it meets TOL.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import rexpi_jax as rx

jax.config.update("jax_enable_x64", True)

TOL, PATIENCE = 1e-7, 100  # the true error that both sides reach, and the seconds for one cell
X, Y, Z = np.array([[0, 1], [1, 0.0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])


@dataclass
class Model:
    """H0 + Σ f_k(p, t) H_k, for the parameters p that are traced. A batch scales p from 0.3 to 1."""

    H0: object
    terms: list  # of (H_k, f_k), where f_k is a function of (p, t), or `Samples`
    v: object  # or a function of p
    times: object
    p: object = 1.0
    batch: int = 8
    lead: float = 1  # over the peer under vmap. It allows for the search for pulses, which the peer does not make
    is_stiff: bool = False
    H: Callable | None = None  # of p, where a user would not write `Driven`

    def start(self, p):
        v = jnp.asarray(self.v(p) if callable(self.v) else self.v) + 0j
        return v / jnp.linalg.norm(v, axis=0)

    def amplitudes(self, p):
        return [
            rx.Sampled(f.times, f.values(p), f.order) if isinstance(f, Samples) else (lambda t, f=f: f(p, t))
            for _, f in self.terms
        ]


@dataclass
class Samples:
    times: np.ndarray
    values: Callable  # of p
    order: int


# The models


def ladder(levels):
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def stencil(weights, size, h, is_periodic=False):
    """Minus half the second derivative, from the weights at distances 0, 1, ..."""
    offsets = range(1 - len(weights), len(weights))
    T = sum(
        weights[abs(d)]
        * (sparse.eye_array(size, k=d) + is_periodic * bool(d) * sparse.eye_array(size, k=d - np.sign(d) * size))
        for d in offsets
    )
    return sparse.csr_array(T / (-2 * h * h))


def diagonal(entries):
    return sparse.diags_array(entries).tocsr()


def qubit():
    return Model(0.1 * Z, [(X, lambda p, t: p * jnp.exp(-((t - 10) ** 2) / 8))], [1, 0], [20.0], batch=1024, lead=0.5)


def chevron():
    return Model(
        0.5 * X,
        [(Z, lambda p, t: p)],
        [1, 0],
        np.linspace(0, 20, 101),
        batch=1024,
        lead=1.5,
        H=lambda p: 0.5 * X + p * Z,
    )


def transmons():
    a, b = np.kron(ladder(4), np.eye(4)), np.kron(np.eye(4), ladder(4))
    H0 = (
        2
        * np.pi
        * (
            5.1 * a.T @ a
            + 4.95 * b.T @ b
            - 0.16 * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b)
            + 0.003 * (a.T @ b + b.T @ a)
        )
    )
    drive = (a + a.T, lambda p, t: p * jnp.sin(np.pi * t / 30) ** 2 * jnp.cos(9.9 * np.pi * t))
    return Model(H0, [drive], np.eye(16)[0], np.linspace(0, 30, 31), p=0.3, batch=32, lead=0.8)


def grape():
    edges, p = np.linspace(0, 10, 401), np.random.default_rng(0).normal(size=(2, 400))
    controls = [
        (M, Samples(edges[:-1], lambda p, k=k: p[k], 0))
        for k, M in enumerate((np.kron(X, np.eye(2)), np.kron(np.eye(2), Y)))
    ]
    return Model(0.5 * np.kron(Z, Z), controls, np.eye(4), [10.0], p=p, batch=16, lead=3)


def spline():
    a, knots = ladder(3), np.linspace(0, 20, 41)
    p = np.array([0.15 * np.sin(np.pi * knots / 20) ** 2, 0.03 * np.sin(np.pi * knots / 10)])
    controls = [(M, Samples(knots, lambda p, k=k: p[k], 3)) for k, M in enumerate((a + a.T, 1j * (a.T - a)))]
    return Model(np.diag([0, 0, -2.0]), controls, np.eye(3)[:, :2], [20.0], p=p, batch=256, lead=2)


def spins():
    states = np.arange(2**10)
    z = 1 - 2 * (states[:, None] >> np.arange(10) & 1)
    flips = sum(sparse.csr_array((np.ones(states.size), (states, states ^ (1 << i)))) for i in range(10))
    H0 = diagonal((z * np.roll(z, 1, 1)).sum(1) + 0.9 * z.sum(1))
    return Model(H0, [(flips, lambda p, t: p * jnp.cos(4.5 * t))], states == 0, np.linspace(0, 5, 11), p=0.8)


def exchange():
    """A Heisenberg ring, whose rows differ in length."""
    states = np.arange(2**11)
    z, pairs = 1 - 2 * (states[:, None] >> np.arange(11) & 1), [(i, (i + 1) % 11) for i in range(11)]
    swaps = sum(sparse.csr_array((1.0 * (z[:, i] != z[:, j]), (states, states ^ (1 << i | 1 << j)))) for i, j in pairs)
    flips = sum(sparse.csr_array((np.cos(i) + 0 * states, (states, states ^ (1 << i)))) for i in range(11))
    H0 = swaps + diagonal(0.5 * (z * np.roll(z, 1, 1)).sum(1))
    return Model(H0, [(flips, lambda p, t: p * jnp.sin(2 * t))], states == 0b11111, np.linspace(0, 4, 21), p=0.6)


def plane():
    x, h = np.linspace(-8, 8, 64, retstep=True)
    line, (x, y) = stencil([-2, 1], 64, h), (part.ravel() for part in np.meshgrid(x, x))
    H0 = sparse.kronsum(line, line).tocsr() + diagonal((x * x + y * y) / 2)
    return Model(H0, [(diagonal(x), lambda p, t: p * jnp.sin(t))], np.exp(-(x * x + y * y) / 2), [3.0], p=0.5)


def packets():
    """H is concrete and constant, and only the state is traced."""
    x, h = np.linspace(-12, 12, 2048, retstep=True)
    H0 = stencil([-2, 1], 2048, h) + diagonal(x * x / 2)
    return Model(H0, [], lambda p: jnp.exp(-((x - p) ** 2) / 2), [2.0], p=3.0, is_stiff=True)


def tilt():
    """H is constant and traced."""
    x, h = np.linspace(-12, 12, 2048, retstep=True)
    H0, v = stencil([-2, 1], 2048, h) + diagonal(x * x / 2), np.exp(-((x - 3) ** 2) / 2)
    return Model(
        H0,
        [(diagonal(x), lambda p, t: p)],
        v,
        [2.0],
        is_stiff=True,
        H=lambda p: rx.Tridiagonal(1 / h**2 + x * x / 2 + p * x, -0.5 / h**2),
    )


def five_point():
    x, h = np.linspace(-12, 12, 2048, retstep=True)
    H0 = stencil([-5 / 2, 4 / 3, -1 / 12], 2048, h) + diagonal(x * x / 2)
    return Model(H0, [(diagonal(x), lambda p, t: p * jnp.sin(t))], np.exp(-x * x / 2), [2.0], p=0.5, is_stiff=True)


def rotor():
    x, h = np.linspace(0, 2 * np.pi, 1024, endpoint=False, retstep=True)
    H0 = stencil([-2, 1], 1024, h, is_periodic=True)
    return Model(H0, [(diagonal(np.cos(x)), lambda p, t: p * jnp.cos(2 * t))], np.ones(1024), [3.0], is_stiff=True)


def channels():
    """Four coupled curves, stored one after another, so the band shows only after reordering."""
    x, h = np.linspace(-8, 8, 1024, retstep=True)
    H0 = sparse.block_diag([stencil([-2, 1], 1024, h) + diagonal((x - k / 2) ** 2 / 2 + k) for k in range(4)], "csr")
    coupling = sparse.kron(np.eye(4, k=1) + np.eye(4, k=-1), sparse.eye_array(1024), "csr")
    v = np.r_[np.exp(-x * x / 2), np.zeros(3072)]
    return Model(H0, [(coupling, lambda p, t: p * jnp.sin(np.pi * t / 2) ** 2 * jnp.cos(t))], v, [2.0], is_stiff=True)


def absorber():
    """A constant loss, and many outputs."""
    x, h = np.linspace(-12, 12, 2048, retstep=True)
    H0 = stencil([-2, 1], 2048, h) - 1j * diagonal(np.maximum(abs(x) - 6, 0) ** 4 / 20)
    return Model(H0, [], lambda p: jnp.exp(-x * x / 2 + 1j * p * x), np.linspace(0, 3, 501), p=3.0, is_stiff=True)


MODELS = [
    qubit,
    chevron,
    transmons,
    grape,
    spline,
    spins,
    exchange,
    plane,
    packets,
    tilt,
    five_point,
    rotor,
    channels,
    absorber,
]


# The two sides


def ours(model, tol):
    def run(p):
        driven = [(M, f) for (M, _), f in zip(model.terms, model.amplitudes(p), strict=True)]
        H = model.H(p) if model.H else rx.Driven(model.H0, *driven) if driven else model.H0
        return rx.evolve(H, model.start(p), model.times, tol=tol, progress=False)

    return run


def product(M):
    """By its diagonals where they are few, as a careful user would write it."""
    if not sparse.issparse(M):
        return lambda y: M @ y
    size, entries = M.shape[0], M.tocoo()
    shifts = np.unique((entries.col - entries.row) % size)
    if shifts.size <= 9:
        weights = [np.asarray(M[np.arange(size), (np.arange(size) + shift) % size]) for shift in shifts]
        return lambda y: sum(w * jnp.roll(y, -shift) for w, shift in zip(weights, shifts, strict=True))
    counts = np.diff(M.indptr)
    is_stored = np.arange(counts.max()) < counts[:, None]
    columns, values = np.zeros(is_stored.shape, int), np.zeros(is_stored.shape, M.dtype)
    columns[is_stored], values[is_stored] = M.indices, M.data
    return lambda y: (values * y[columns]).sum(1)


def peer(model, tol, product=product):
    """Dopri8, or for held samples on a small H, a scan of matrix exponentials."""
    times, held = np.asarray(model.times), [f for _, f in model.terms if isinstance(f, Samples) and f.order == 0]
    drift, *others = (product(M) for M in (model.H0, *(M for M, _ in model.terms)))

    def by_slices(p):
        Hs = model.H0 + sum(f.values(p)[:, None, None] * M for M, f in model.terms)
        steps = jax.vmap(jax.scipy.linalg.expm)(-1j * np.diff(held[0].times, append=times[-1])[:, None, None] * Hs)
        return jax.lax.scan(lambda v, U: (U @ v, None), model.start(p), steps)[0][None]

    def by_dopri8(p):
        amplitudes = model.amplitudes(p)
        driven = [*zip(amplitudes, others, strict=True)]
        term = diffrax.ODETerm(lambda t, y, _: -1j * sum((f(t) * M(y) for f, M in driven), drift(y)))
        control, save = diffrax.PIDController(tol, tol / 10), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            term,
            diffrax.Dopri8(),
            0,
            times[-1],
            None,
            model.start(p),
            saveat=save,
            stepsize_controller=control,
            max_steps=2**17,
        ).ys

    return by_slices if held else by_dopri8


# Measuring


def loss(states):
    chances = (abs(states) ** 2).mean(0).ravel()
    return (np.linspace(0, 1, chances.size) ** 2 * chances).sum()


def distance(states, truth):
    return float(np.linalg.norm(np.asarray(states) - truth, axis=1).max())


def find_truth(model, folder):
    """Also the loosest tolerance at which the peer is within TOL. Stability fixes its steps on a stiff H."""
    run, p = jax.jit(lambda p, tol: peer(model, tol)(p)), np.asarray(model.p)
    truth = np.asarray(run(p, 1e-12))
    slope = (loss(run(p * 1.0001, 1e-12)) - loss(run(p * 0.9999, 1e-12))) / 2e-4
    tol = next(
        (tol for tol in 10 ** -np.arange(7, 12, 0.5 + model.is_stiff) if distance(run(p, tol), truth) <= TOL), 1e-12
    )
    np.savez(folder / "truth.npz", states=truth, first_member=run(0.3 * p, 1e-12), slope=slope, tol=tol)
    return {}


def measure(model, folder, side, mode):
    truth, p = np.load(folder / "truth.npz"), jnp.asarray(model.p)
    run = ours(model, TOL) if side == "ours" else peer(model, float(truth["tol"]))
    call = {
        "plain": run,
        "jit": jax.jit(run),
        "vmap": jax.jit(jax.vmap(run)),
        "grad": jax.jit(jax.grad(lambda p: loss(run(p)))),
    }[mode]
    given = jnp.asarray(np.multiply.outer(np.linspace(0.3, 1, model.batch), model.p)) if mode == "vmap" else p
    waits = []
    while len(waits) < 2 or (len(waits) < 8 and sum(waits[1:]) < 2):
        start = time.perf_counter()
        got = jax.block_until_ready(call(given))
        waits.append(time.perf_counter() - start)
    if mode == "grad":
        is_right = abs((got * p).sum() - truth["slope"]) <= 1e-6 + 1e-4 * abs(truth["slope"])
    else:
        pairs = (
            [(got[0], truth["first_member"]), (got[-1], truth["states"])]
            if mode == "vmap"
            else [(got, truth["states"])]
        )
        is_right = all(distance(*pair) <= TOL for pair in pairs)
    warm = min(waits[1:])
    return {"warm": warm / (model.batch if mode == "vmap" else 1), "wait": waits[0] - warm, "is_right": bool(is_right)}


def cell(name, folder, *words):
    try:
        done = subprocess.run(
            [sys.executable, sys.argv[0], "--cell", name, folder, *words],
            stdout=subprocess.PIPE,
            timeout=PATIENCE * (1 if words else 3),
            check=True,
        )
    except subprocess.SubprocessError:
        return {"warm": np.inf, "wait": np.inf, "is_right": False}
    return json.loads(done.stdout)


def shortfalls(model, us, them):
    """On a stiff H the peer runs under jit only, since the rest would take minutes."""
    warm = {mode: result["warm"] for mode, result in us.items()}
    lead = {"jit": 5 if model.is_stiff else 1, "vmap": model.lead, "grad": 1}
    holds = {
        "jit": warm["jit"] <= 1.5 * warm["plain"],
        "vmap": warm["vmap"] <= 1.25 * warm["jit"],
        "grad": warm["grad"] <= 8 * warm["jit"],
    }
    holds |= {f"peer-{mode}": result["warm"] >= lead[mode] * warm[mode] for mode, result in them.items()}
    holds |= {
        f"first-{mode}": us[mode]["wait"] <= share * max(them["jit"]["wait"], 2)
        for mode, share in (("jit", 1.25), ("grad", 3))
    }
    holds |= {f"error-{mode}": result["is_right"] for mode, result in us.items()}
    holds["the-peer-ran"] = them["jit"]["is_right"] and all(np.isfinite(result["warm"]) for result in them.values())
    return [name for name, held in holds.items() if not held]


def main(models):
    models = {make.__name__: make for make in models}
    if sys.argv[1:2] == ["--cell"]:
        warnings.filterwarnings("ignore", "Complex dtype support")
        model, folder, words = models[sys.argv[2]](), Path(sys.argv[3]), sys.argv[4:]
        return print(json.dumps(measure(model, folder, *words) if words else find_truth(model, folder)))
    short = []
    print(
        "model | ms: plain, jit, a member of vmap, grad | the peer's ms: jit, vmap, grad | "
        "wait in s: jit, grad, the peer's jit"
    )
    for name in sys.argv[1:] or models:
        model = models[name]()
        with tempfile.TemporaryDirectory() as folder:
            cell(name, folder)
            us = {mode: cell(name, folder, "ours", mode) for mode in ("plain", "jit", "vmap", "grad")}
            them = {
                mode: cell(name, folder, "peer", mode) for mode in ("jit", "vmap", "grad")[: 1 if model.is_stiff else 3]
            }
        missed = shortfalls(model, us, them)
        times = (", ".join(f"{1e3 * result['warm']:.3g}" for result in side.values()) for side in (us, them))
        waits = ", ".join(f"{result['wait']:.1f}" for result in (us["jit"], us["grad"], them["jit"]))
        print(name, *times, waits, " ".join(missed) or "holds", sep=" | ", flush=True)
        short += [f"{name}:{what}" for what in missed]
    print(f"{len(short)} fall short:", *short)
    sys.exit(bool(short))


if __name__ == "__main__":
    main(MODELS)
