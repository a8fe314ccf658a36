"""A time-dependent H to a true error of 1e-8, beside its peers: python benchmarks/driven.py [F] [G] [H] [qubit]

Each solver gets the loosest tolerance, in half decades, that meets the error. Its first call is the first with any.
"""

import sys
import warnings
from functools import partial

import diffrax
import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import qutip
from hamiltonians import DRIVES, trap_offset
from timing import duration, once, row, table, warm

import rexpi_jax as rx

ERROR = 1e-8
LONG = 3  # seconds, above which a call is timed once


def driven(drive, strength=1.0):
    return rx.Driven(drive.H0, *[(matrix, lambda t, f=f: strength * f(jnp, t)) for matrix, f in drive.terms])


def bands_of(drive):
    """From t to the diagonal and the off-diagonal of H(t)."""
    parts = [(matrix.diagonal(), matrix.diagonal(1)) for matrix in (drive.H0, *(matrix for matrix, _ in drive.terms))]

    def bands(t):
        weights = [1.0, *(f(jnp, t) for _, f in drive.terms)]
        return [
            sum((w * part[k] for w, part in zip(weights, parts, strict=True) if part[k].any()), 0 * parts[0][k])
            for k in (0, 1)
        ]

    return bands


def times_bands(diagonal, off, y):
    return diagonal * y + jnp.pad(off * y[1:], (0, 1)) + jnp.pad(off * y[:-1], (1, 0))


# Each solver gives a function from a tolerance to the final state.
def by_dopri8(drive):
    bands = bands_of(drive)
    term = diffrax.ODETerm(lambda t, y, _: -1j * times_bands(*bands(t), y))

    @jax.jit
    def solve(tol):
        control = diffrax.PIDController(rtol=tol, atol=tol)
        options = {"stepsize_controller": control, "max_steps": None}
        return diffrax.diffeqsolve(term, diffrax.Dopri8(), 0.0, drive.end, None, jnp.asarray(drive.v), **options).ys[0]

    return solve


def by_dynamiqs(drive):
    def qarray(matrix):
        return dq.sparsedia_from_dict({int(offset): matrix.diagonal(offset) for offset in matrix.todia().offsets})

    H = sum((dq.modulated(partial(f, jnp), qarray(matrix)) for matrix, f in drive.terms), dq.constant(qarray(drive.H0)))

    def solve(tol):
        method = dq.method.Dopri8(rtol=tol, atol=tol, max_steps=10**9)
        states = dq.sesolve(H, drive.v[:, None], [0, drive.end], method=method, progress_meter=False).states
        return states.to_jax()[-1, :, 0]

    return solve


def by_qutip(drive):
    H = qutip.QobjEvo(
        [qutip.Qobj(drive.H0), *([qutip.Qobj(matrix), lambda t, f=f: f(np, t)] for matrix, f in drive.terms)]
    )

    def solve(tol):
        options = {"method": "vern9", "atol": tol, "rtol": tol, "nsteps": 10**9}
        return qutip.sesolve(H, qutip.Qobj(drive.v), [0, drive.end], options=options).states[-1].full()[:, 0]

    return solve


def tuned(solve, truth, loosest, stride=10**0.5):
    """The first call's time, a warm one's, the error and the tolerance."""
    first, tol = None, loosest
    while True:
        seconds, state = once(partial(solve, tol))
        first, error = first or seconds, np.linalg.norm(state - truth)
        if error <= ERROR or tol < 1e-14:
            break
        tol /= stride
    if seconds < LONG:
        return first, warm(partial(solve, tol)), error, tol
    return first, once(partial(solve, tol))[0] if tol == loosest else seconds, error, tol


def fixed_steps(step, drive, order, steps, truth):
    """Times for ERROR, extrapolated from a shorter run by the order."""
    run = jax.jit(lambda n: jax.lax.fori_loop(0, n, lambda i, v: step(v, i * drive.end / n, drive.end / n), drive.v))
    first, state = once(partial(run, steps))
    error = np.linalg.norm(state - truth)
    seconds = warm(partial(run, steps))
    needed = seconds * (error / ERROR) ** (1 / order)
    return first - seconds + needed, needed, ERROR


def crank_nicolson(drive, truth):
    bands = bands_of(drive)

    def step(v, t, h):
        diagonal, off = bands(t + h / 2)
        lower, upper = (jnp.pad(0.5j * h * off, widths) for widths in ((1, 0), (0, 1)))
        return 2 * jax.lax.linalg.tridiagonal_solve(lower, 1 + 0.5j * h * diagonal, upper, v[:, None])[:, 0] - v

    return fixed_steps(step, drive, 2, 4000, truth)


def split_step(drive, truth, fourth):
    """On G's grid with the stencil's own dispersion, so that it solves the same problem."""
    x, spacing = np.linspace(-10, 10, drive.v.size, retstep=True)
    kinetic = (1 - np.cos(2 * np.pi * np.fft.fftfreq(x.size))) / spacing**2

    def strang(v, t, h):
        half = jnp.exp(-0.5j * h * ((x + trap_offset(jnp, t + h / 2)) ** 2 / 2 + x**4 / 100))
        return half * jnp.fft.ifft(jnp.exp(-1j * h * kinetic) * jnp.fft.fft(half * v))

    def yoshida(v, t, h):
        a = h / (2 - 2 ** (1 / 3))
        return strang(strang(strang(v, t, a), t + a, h - 2 * a), t + h - a, a)

    return fixed_steps(yoshida, drive, 4, 700, truth) if fourth else fixed_steps(strang, drive, 2, 3000, truth)


def compare(name):
    drive = DRIVES[name]()
    jax.clear_caches()

    def evolve(tol):
        return rx.evolve(driven(drive), drive.v, drive.end, tol=tol)

    first = once(partial(evolve, 1e-7))[0]
    truth = evolve(1e-11)  # each peer's error against it confirms it
    _, whole, error, tol = tuned(evolve, truth, 1e-6)
    plan = rx.evolution(driven(drive), drive.v, drive.end, tol=tol)
    run = partial(jax.jit(lambda strength: plan(driven(drive, strength), drive.v)), 1.0)
    gradient = partial(jax.jit(jax.grad(lambda strength: plan(driven(drive, strength), drive.v)[1].real)), 1.0)
    firsts = once(run)[0], once(gradient)[0]
    planned, backwards = warm(run, gradient)

    table(f"{name}: {plan}", "solver", "first call", "warm call", "error", "× a planned run", "× `evolve`")

    def report(solver, first, seconds, error, *_):
        ratios = (f"{float(f'{seconds / ours:.2g}'):g}" for ours in (planned, whole))
        row(solver, duration(first), duration(seconds), error and f"{error:.0e}", *ratios)

    report("a planned run", firsts[0], planned, error)
    report("its gradient", firsts[1], backwards, "")
    report("`evolve`", first, whole, error)
    for solver, make in {"diffrax's Dopri8": by_dopri8, "dynamiqs": by_dynamiqs, "QuTiP": by_qutip}.items():
        # Where stiffness fixes the step, the tolerance hardly changes the time.
        report(solver, *(tuned(make(drive), truth, 1e-11, 10) if name in "GH" else tuned(make(drive), truth, 1e-7)))
    report("Crank–Nicolson, extrapolated", *crank_nicolson(drive, truth))
    if name == "G":
        report("split-step Fourier, order 2, extrapolated", *split_step(drive, truth, False))
        report("split-step Fourier, order 4, extrapolated", *split_step(drive, truth, True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    dq.set_precision("double")
    for name in sys.argv[1:] or DRIVES:
        compare(name)
