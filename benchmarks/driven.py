"""`evolve` beside its peers at one true error: python benchmarks/driven.py ["spin ring" ...] [gradients] [drawn]

Each solver gets the loosest tolerance, in half decades, that meets the error. The truth is `evolve` at a tight
tolerance, which each peer's own error against it confirms.
"""

import math
import statistics
import sys
import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import problems
from peers import PEERS, by_dopri8, by_dynamiqs, by_evolve, hamiltonian
from scipy import linalg
from timing import duration, once, row, table, warm

import rexpi_jax as rx

LONG = 1.5  # seconds, above which a call is timed once
# Only Dopri8 is timed on these, since the other peers take as many steps and minutes for them.
STIFF = ("Kerr oscillator", "moving trap", "atom in a laser")


class Timed(NamedTuple):
    seconds: float
    error: float
    tol: float


def distance(states, truth):
    return np.linalg.norm(np.asarray(states) - truth, axis=-1).max()


def tuned(solve, truth, error, tol, hopeless=math.inf):
    """A solver that is `hopeless` seconds slow before it even meets the error is not tried further."""
    while True:
        seconds, states = once(partial(solve, tol))
        found = distance(states, truth)
        if seconds > hopeless + 10 or found <= error or tol < 1e-13:
            break
        # The error is about proportional to the tolerance, so far ones are skipped.
        tol /= 10 ** max(0.5, math.floor(2 * math.log10(min(found, 1) / error) - 1) / 2)
    if seconds > 10:
        return Timed(seconds, found, tol)
    seconds = once(partial(solve, tol))[0]
    return Timed(seconds if seconds > LONG else warm(partial(solve, tol), seconds=0.7), found, tol)


def best_peer(problem, truth, names=PEERS, loosest=10):
    best = "", Timed(math.inf, 0, 0)
    for name in names:
        if (solve := PEERS[name](problem)) is not None:
            timed = tuned(solve, truth, problem.error, loosest * problem.error, best[1].seconds)
            print(f"  {name}: {duration(timed.seconds)}, error {timed.error:.0e}", file=sys.stderr)
            if timed.seconds < best[1].seconds and timed.error <= problem.error:
                best = name, timed
    return best


def ratio(a, b):
    return f"{float(f'{a / b:.2g}'):g}"


def ours(problem, truth, method="auto"):
    return tuned(by_evolve(problem, method), truth, problem.error, 1e4 * problem.error)


def compare(name):
    problem = problems.PROBLEMS[name]()
    jax.clear_caches()
    first = once(partial(by_evolve(problem), 100 * problem.error))[0]
    truth = by_evolve(problem)(problem.error / 100)
    found = ours(problem, truth)
    method = rx.evolution(hamiltonian(problem), problem.v, problem.times, tol=found.tol).method
    peer, theirs = best_peer(problem, truth, ["diffrax's Dopri8"], 1e-3) if name in STIFF else best_peer(problem, truth)
    cells = method, duration(first), duration(found.seconds), f"{found.error:.0e}", peer, duration(theirs.seconds)
    row(name, *cells, ratio(theirs.seconds, found.seconds))


def small_loss():
    problem = problems.leaking_qubit()
    H, v, t = problem.H0.toarray(), problem.v, problem.times
    calls = (
        lambda: rx.evolve(H, v, t),
        lambda: rx.evolve(H.real, v, t, tol=1e-8),
        lambda: linalg.expm(-1j * t * H) @ v,
    )
    first, state = once(calls[0])
    lossy, by_eigh, by_scipy = warm(*calls)
    cells = duration(first), duration(lossy), f"{distance(state, calls[2]()):.0e}"
    row(
        "leaking qubit",
        "expm",
        *cells,
        f"SciPy's `expm` (our `eigh`: {duration(by_eigh)})",
        duration(by_scipy),
        ratio(by_scipy, lossy),
    )


def elements():
    (H, mass, v), times = problems.disc(), np.linspace(0, 0.1, 21)
    solve = partial(rx.evolve, H, v, times, mass=mass)
    first, _ = once(partial(solve, tol=1e-6))
    seconds, states = once(partial(solve, tol=1e-6))
    gaps = np.asarray(states - solve(tol=1e-8, method="rational"))
    error = np.sqrt(((gaps @ mass) * gaps.conj()).sum(axis=1).real.max())
    row(
        "finite elements",
        rx.evolution(H, v, times, mass=mass, tol=1e-6).method,
        duration(first),
        duration(seconds),
        f"{error:.0e}",
        *"–––",
    )


def last_chance(run, strength):
    return jnp.abs(jnp.atleast_2d(run(strength))[-1, 1]) ** 2


def gradients():
    problem, strengths = problems.transmons(), np.linspace(0.5, 1, 32)
    truth = by_evolve(problem)(1e-10)
    tol, theirs = ours(problem, truth).tol, tuned(by_dynamiqs(problem), truth, 1e-8, 1e-8).tol
    peers = {
        "dynamiqs": partial(by_dynamiqs(problem, max_steps=100_000), theirs),
        "diffrax": partial(by_dopri8(problem, max_steps=100_000), tuned(by_dopri8(problem), truth, 1e-8, 1e-8).tol),
    }

    def run(strength):
        return rx.evolve(hamiltonian(problem, strength), problem.v, problem.times, tol=tol)

    table("Two transmons, transformed", "call", "`evolve`", *peers, "times faster")
    for call, transform, argument in (
        ("gradient", lambda run: jax.grad(partial(last_chance, run)), 1.0),
        ("32 amplitudes", jax.vmap, strengths),
    ):
        found, *others = warm(*(partial(jax.jit(transform(solver)), argument) for solver in (run, *peers.values())))
        row(call, *map(duration, (found, *others)), ratio(min(others), found))


def drawn(count=20):
    table(
        "Drawn problems",
        "problem",
        "`auto`",
        "explicit",
        "magnus",
        "best peer",
        "its time",
        "over our best",
        "over the peer",
    )
    over_ours, over_peers = [], []
    for seed in range(count):
        name, problem = problems.drawn(seed)
        truth, H = by_evolve(problem)(1e-10), hamiltonian(problem)
        auto = ours(problem, truth).seconds
        plans = [rx.evolution(H, problem.v, 1e-3, method=method)._method for method in ("explicit", "magnus")]
        # A method whose single step takes longer than the whole run is not timed.
        others = [ours(problem, truth, plan.name).seconds if plan.step_seconds < auto else math.inf for plan in plans]
        peer, theirs = best_peer(
            problem, truth, [name for name in PEERS if "dynamiqs" not in name and "adams" not in name]
        )
        over_ours.append(auto / min(auto, *others))
        over_peers += [auto / theirs.seconds] * (theirs.seconds > 0.05)
        times = [duration(seconds) if seconds < math.inf else "–" for seconds in (auto, *others, theirs.seconds)]
        row(name, *times[:3], peer, times[3], ratio(over_ours[-1], 1), ratio(auto, theirs.seconds))
        jax.clear_caches()
    for subject, ratios in (("our best method", over_ours), ("the best peer, where it takes over 50 ms", over_peers)):
        print(f"Over {subject}: median {statistics.median(ratios):.2g}, worst {max(ratios):.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = {
        **{name: partial(compare, name) for name in problems.PROBLEMS},
        "leaking qubit": small_loss,
        "finite elements": elements,
    }
    chosen = sys.argv[1:] or [*rows, "gradients", "drawn"]
    if set(chosen) & set(rows):
        table("Warm calls", "problem", "method", "first call", "warm", "error", "best peer", "its time", "times faster")
    for name in chosen:
        {**rows, "gradients": gradients, "drawn": drawn}[name]()
