"""`Exponential` beside diffrax's own solvers and a split-step code: python benchmarks/nonlinear.py

The problem is a condensate, i u′ = -u″/2 + x²u/2 + 5|u|²u, from a Gaussian at x = 1 to t = 3. Each solver gets the
loosest tolerance, or the fewest constant steps, with a true error of 1e-7. The truth is Dopri8's at a tight tolerance.
"""

import warnings
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from scipy import sparse
from timing import duration, once, row, table, warm

from rexpi_jax.diffrax import Exponential, HamiltonianTerm

END, ERROR, SIZE = 3.0, 1e-7, 2048


class Condensate(NamedTuple):
    """By linear elements with a lumped mass. The state is u times the root of its weight, so H is symmetric."""

    x: np.ndarray
    weights: np.ndarray
    diagonal: np.ndarray
    off_diagonal: np.ndarray

    @classmethod
    def on(cls, x):
        widths = np.pad(np.diff(x), 1, "edge")
        weights = (widths[:-1] + widths[1:]) / 2
        diagonal = (1 / widths[:-1] + 1 / widths[1:]) / weights / 2 + x**2 / 2
        return cls(x, weights, diagonal, -1 / widths[1:-1] / np.sqrt(weights[:-1] * weights[1:]) / 2)

    @property
    def H(self):
        return sparse.diags_array([self.off_diagonal, self.diagonal, self.off_diagonal], offsets=[-1, 0, 1])

    @property
    def start(self):
        return jnp.asarray(np.exp(-((self.x - 1) ** 2) / 2) * self.weights**0.5 / np.pi**0.25 + 0j)

    def potential(self, v):
        return 5 * (v.real**2 + v.imag**2) / self.weights

    def rest(self, t, v, args):
        return -1j * self.potential(v) * v

    def linear(self, t, v, args):
        neighbours = jnp.pad(self.off_diagonal * v[1:], (0, 1)) + jnp.pad(self.off_diagonal * v[:-1], (1, 0))
        return -1j * (self.diagonal * v + neighbours)

    def norm_and_energy(self, v):
        return np.array([np.vdot(v, v).real, np.vdot(v, self.H @ v + self.potential(v) * v / 2).real])


def by_diffrax(problem, terms, solver, end=END):
    """A function of the tolerance, and one of the count of constant steps."""

    def solve(first_step, control):
        options = {"stepsize_controller": control, "max_steps": None, "throw": False}
        return diffrax.diffeqsolve(terms, solver, 0, end, first_step, problem.start, **options).ys[0]

    adaptive = jax.jit(lambda tol: solve(None, diffrax.PIDController(tol, tol)))
    return adaptive, jax.jit(lambda steps: solve(end / steps, diffrax.ConstantStepSize()))


def by_exponential(problem, end=END):
    return by_diffrax(
        problem, diffrax.MultiTerm(HamiltonianTerm(problem.H), diffrax.ODETerm(problem.rest)), Exponential(), end
    )


def by_explicit(problem, solver):
    whole = diffrax.ODETerm(lambda *point: problem.linear(*point) + problem.rest(*point))
    return by_diffrax(problem, whole, solver)


class KnownBands(lineax.Tridiagonal):
    """Reads the three diagonals from three products, where diffrax by itself would factor a dense Jacobian."""

    def init(self, operator, options):
        rows = np.arange(operator.in_size())
        images = jnp.stack([operator.mv(jnp.asarray(rows % 3 == k, complex)) for k in range(3)])
        bands = images[rows % 3, rows], images[rows[:-1] % 3, rows[1:]], images[rows[1:] % 3, rows[:-1]]
        return super().init(lineax.TridiagonalLinearOperator(*bands), options)


def by_implicit_explicit(problem, linear_solver):
    """With constant steps. KenCarp3 and KenCarp4 are slower."""
    root_finder = diffrax.VeryChord(1e-9, 1e-9, linear_solver=linear_solver)
    terms = diffrax.MultiTerm(diffrax.ODETerm(problem.rest), diffrax.ODETerm(problem.linear))
    return by_diffrax(problem, terms, diffrax.KenCarp5(root_finder=root_finder))[1]


def by_split_step(problem):
    """Suzuki's five steps of Strang's, with the dispersion of the same differences."""
    h, part = problem.weights[0], 1 / (4 - 4 ** (1 / 3))
    energies = (1 - np.cos(2 * np.pi * np.fft.fftfreq(SIZE))) / h**2
    drifts = np.array([part, part, 1 - 4 * part, part, part])
    kicks = (drifts + np.roll(drifts, -1)) / 2

    def kicked(v, dt):
        angles = dt * (problem.x**2 / 2 + problem.potential(v))
        return v * jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))

    @jax.jit
    def solve(steps):
        dt = END / steps
        phases, lengths = jnp.exp(-1j * dt * drifts[:, None] * energies), dt * kicks

        def stage(i, v):
            return kicked(jnp.fft.ifft(phases[i % 5] * jnp.fft.fft(v)), lengths[i % 5])

        return kicked(jax.lax.fori_loop(0, 5 * steps, stage, kicked(problem.start, dt * part / 2)), -dt * part / 2)

    return solve


TOLERANCES = [10 ** (-k / 2) for k in range(12, 27)]
STEPS = [round(50 * 2 ** (k / 4)) for k in range(40)]


def tuned(solve, settings, truth):
    """The first call, a warm one, its setting and its error."""
    first = None
    for setting in settings:
        seconds, state = once(partial(solve, setting))
        first, error = first or seconds, np.linalg.norm(state - truth)
        if error <= ERROR:
            return first, seconds if seconds > 2 else warm(partial(solve, setting)), setting, error
    raise RuntimeError(f"The error is still {error:.1e}.")


def compare(title, problem, others):
    dopri8, (adaptive, constant) = by_explicit(problem, diffrax.Dopri8())[0], by_exponential(problem)
    solvers = {
        "`Exponential`, constant steps": (constant, STEPS),
        "`Exponential`, adaptive": (adaptive, TOLERANCES),
        "Dopri8": (dopri8, TOLERANCES[8:]),
        "KenCarp5 with `KnownBands`, constant steps": (by_implicit_explicit(problem, KnownBands()), STEPS),
        **others,
    }
    truth = np.asarray(by_explicit(problem, diffrax.Dopri8())[0](1e-13))
    table(title, "solver", "steps or tolerance", "error", "first call", "warm")
    for name, (solve, settings) in solvers.items():
        first, seconds, setting, error = tuned(solve, settings, truth)
        row(name, f"{setting:.4g}", f"{error:.0e}", duration(first), duration(seconds))
    plain = by_implicit_explicit(problem, lineax.AutoLinearSolver(well_posed=None))
    row("KenCarp5 as it comes, for each step", "", "", "", duration(warm(partial(plain, 1), seconds=0)))


def drift(problem, end=300.0):
    table(f"Relative drift to t = {end:g}", "steps", "norm", "energy")
    adaptive, constant = by_exponential(problem, end)
    for name, state in (("0.005 long", constant(round(end / 0.005))), ("tolerance 1e-9", adaptive(1e-9))):
        changes = problem.norm_and_energy(np.asarray(state)) / problem.norm_and_energy(np.asarray(problem.start)) - 1
        row(name, *(f"{change:.0e}" for change in changes))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    uniform = Condensate.on(np.linspace(-12, 12, SIZE))
    others = {
        "Tsit5": (by_explicit(uniform, diffrax.Tsit5())[0], TOLERANCES[12:]),
        "split-step Fourier, order 4": (by_split_step(uniform), STEPS),
    }
    compare("2048 equal elements", uniform, others)
    graded = Condensate.on(12 * np.sinh(np.linspace(-2.5, 2.5, SIZE)) / np.sinh(2.5))
    compare("2048 graded elements", graded, {})
    drift(uniform)
