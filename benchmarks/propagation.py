"""`evolve` with only tol=1e-9 beside its peers: python benchmarks/propagation.py [peers] [choice] [waiting] [growth]"""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from hamiltonians import MAIN, OTHERS
from scipy import sparse
from scipy.sparse.linalg import eigsh, expm_multiply
from timing import duration, once, row, table, warm

import rexpi_jax as rx

TOL = 1e-9
METHODS = ("rational", "chebyshev", "eigh")
STIFF = {"oscillator": (8192, 20, 3), "five-point oscillator": (4096, 12, 5)}  # the size, the radius and the stencil


def by_eigh(H, v, times):
    energies, modes = np.linalg.eigh(H)
    return (np.exp(-1j * np.multiply.outer(times, energies)) * (v @ modes.conj())) @ modes.T


def by_low_modes(H, v, t):
    """For a stiff oscillator, on which `expm_multiply` errs by more than TOL."""
    energies, modes = eigsh(H, 80, sigma=0)
    return modes @ (np.exp(-1j * t * energies) * (v @ modes))


def by_scipy(H, v, times):
    if np.ndim(times):
        return expm_multiply(-1j * H, v, times[0], times[-1], len(times))
    return expm_multiply(-1j * times * H, v)


def by_qutip(H, v, times):
    import qutip

    options = {"atol": TOL / 1000, "rtol": TOL / 100, "nsteps": 10**9}
    states = qutip.sesolve(qutip.Qobj(H), qutip.Qobj(v), np.union1d(0, times), options=options).states
    return np.array([state.full()[:, 0] for state in states[-np.size(times) :]])


def by_dynamiqs(H, v, times):
    import dynamiqs as dq

    dq.set_precision("double")
    if sparse.issparse(H):
        H = H.todia()
        H = dq.sparsedia_from_dict({int(offset): H.diagonal(offset) for offset in H.offsets})
    method = dq.method.Dopri8(rtol=TOL / 100, atol=TOL / 1000, max_steps=10**9)
    result = dq.sesolve(H, v[:, None], np.atleast_1d(times), method=method, t0=0.0, progress_meter=False)
    return result.states.to_jax()[..., 0]


def seconds_of(call):
    """Warm, unless the first call is so long that compiling is no part of it."""
    first, result = once(call)
    return first if first > 10 else warm(call), result


def peers():
    """On a stiff H the peers run a twentieth of the time. Stiffness fixes their step, so it scales."""
    columns = "problem", "method", "`evolve`", "error", "`expm_multiply`", "QuTiP", "dynamiqs", "NumPy's `eigh`"
    table("A warm call, and each peer's time over it", *columns)
    for name, make in MAIN.items():
        H, v, times = make()
        ours, states = seconds_of(partial(rx.evolve, H, v, times, tol=TOL))
        part = 20 if name in STIFF else 1
        theirs, truth = seconds_of(partial(by_scipy, H, v, times / part))
        truth, ratios = by_low_modes(H, v, times) if name in STIFF else truth, [part * theirs / ours]
        for solver in (by_qutip, by_dynamiqs):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                ratios.append(part * seconds_of(partial(solver, H, v, times / part))[0] / ours)
        if not sparse.issparse(H):
            ratios.append(np.divide(*warm(partial(by_eigh, H, v, times), partial(rx.evolve, H, v, times, tol=TOL))))
        error = np.linalg.norm(states - truth, axis=-1).max()
        cells = [f"{float(f'{ratio:.2g}'):g} ×" for ratio in ratios]
        row(name, rx.evolution(H, v, times, tol=TOL).method, duration(ours), f"{error:.0e}", *[*cells, ""][:4])


def is_affordable(plan, v):
    """Judge by the work that a plan shows."""
    work = plan._details
    return v.size * (work.get("products", 0) + 20.0 * work.get("solves", 0)) < 1e9 and (
        plan.method != "eigh" or len(v) <= 2500
    )


def choice():
    table("Warm calls by method, where that may take under 5 s", "problem", "auto", *METHODS, "auto over the best")
    for name, make in {**MAIN, **OTHERS}.items():
        problem, calls = make(), {}
        for method in ("auto", *METHODS):
            try:
                plan = rx.evolution(
                    *problem, tol=TOL, method=method, spectrum=(0, 50) if method == "rational" else None
                )
            except ValueError:
                continue
            if method == "auto" or is_affordable(plan, problem[1]):
                calls[method] = partial(rx.evolve, *problem, tol=TOL, method=method)
        times = {method: warm(call, seconds=0.5) for method, call in calls.items()}
        best = min(METHODS, key=lambda method: times.get(method, np.inf))
        ratio = np.divide(*warm(calls["auto"], calls[best]))
        row(
            name, *(duration(times[method]) if method in times else "" for method in ("auto", *METHODS)), f"{ratio:.2f}"
        )


WAITING = """
from functools import partial
import jax, numpy as np
from hamiltonians import MAIN
from timing import once
import rexpi_jax as rx
H, v, times = MAIN["{name}"]()
print(once(partial(rx.evolve, H, v, times, tol=1e-9))[0])
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
for factor in np.geomspace(0.1, 5, 12):
    rx.evolve(H, v, factor * times, tol=1e-9)
print(sum(event.endswith("backend_compile_duration") for event in events))
"""


def waiting():
    table("In a new process", "problem", "first call", "compilations for twelve more end times")
    for name in MAIN:
        output = subprocess.check_output([sys.executable, "-c", WAITING.format(name=name)], cwd=Path(__file__).parent)
        row(name, duration(float(output.split()[0])), int(output.split()[1]))


GROWTH = """
import resource
from functools import partial
from hamiltonians import oscillator
from timing import warm
import rexpi_jax as rx
call = partial(rx.evolve, *oscillator({size}, {radius}, {points}), tol=1e-9)
print(warm(call), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def growth():
    table("The oscillators on finer grids", "problem", "points", "warm call", "peak memory of the process")
    for name, (size, radius, points) in STIFF.items():
        for factor in (1, 10):
            program = GROWTH.format(size=factor * size, radius=radius, points=points)
            seconds, memory = subprocess.check_output(
                [sys.executable, "-c", program], cwd=Path(__file__).parent
            ).split()
            row(name, factor * size, duration(float(seconds)), f"{int(memory) / 1e6:.2f} GB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("waiting", "growth", "choice", "peers"):
        {"peers": peers, "choice": choice, "waiting": waiting, "growth": growth}[part]()
