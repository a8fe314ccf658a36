"""The solvers of a `Problem`. Each gives a function from a tolerance to the states, or None if it cannot take it."""

from functools import partial

import diffrax
import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import qutip
from problems import Samples
from scipy import integrate, sparse
from scipy.sparse.linalg import expm_multiply

import rexpi_jax as rx

dq.set_precision("double")


def hamiltonian(problem, strength=1.0):
    """As a user of `evolve` writes it."""

    def amplitude(f):
        return rx.Sampled(f.times, strength * f.values) if isinstance(f, Samples) else lambda t: strength * f(jnp, t)

    H0 = problem.H0
    if problem.fourier is not None:
        potential = H0.diagonal()
        H0 = rx.Operator(lambda y: jnp.fft.ifft(problem.fourier * jnp.fft.fft(y)) + potential * y)
    return rx.Driven(H0, *((matrix, amplitude(f)) for matrix, f in problem.terms)) if problem.terms else H0


def by_evolve(problem, method="auto"):
    return lambda tol: rx.evolve(hamiltonian(problem), problem.v, np.ravel(problem.times), tol=tol, method=method)


def _product(matrix):
    """Dense for a small matrix, by its diagonals if those are full, and otherwise by gathers."""
    size, diagonals = matrix.shape[0], sparse.dia_array(matrix)
    if size <= 32:
        return partial(jnp.matmul, matrix.toarray())
    if diagonals.offsets.size * size > 1.5 * matrix.nnz + size:
        rows = sparse.lil_array(matrix)
        width = max(map(len, rows.rows))
        columns, values = (
            np.array([[*row, *[0] * (width - len(row))] for row in part]) for part in (rows.rows, rows.data)
        )
        return lambda y: sum(values[:, j] * y[columns[:, j]] for j in range(width))

    def along(offset, y):
        entries = matrix.diagonal(offset)
        return (
            jnp.pad(entries * y[offset:], (0, offset)) if offset >= 0 else jnp.pad(entries * y[:offset], (-offset, 0))
        )

    return lambda y: sum(along(int(offset), y) for offset in diagonals.offsets)


def by_dopri8(problem, max_steps=None):
    first, others = _product(problem.H0), [(_product(matrix), f) for matrix, f in problem.terms]

    def slope(t, y, strength):
        image = first(y) + sum(strength * f(jnp, t) * product(y) for product, f in others)
        return -1j * (image if problem.fourier is None else image + jnp.fft.ifft(problem.fourier * jnp.fft.fft(y)))

    times = np.ravel(problem.times)
    saved = diffrax.SaveAt(ts=times) if times.size > 1 else diffrax.SaveAt(t1=True)

    @jax.jit
    def solve(tol, strength=1.0):
        options = {"stepsize_controller": diffrax.PIDController(tol, tol), "max_steps": max_steps, "saveat": saved}
        start = jnp.asarray(problem.v)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope), diffrax.Dopri8(), 0, times[-1], None, start, strength, **options
        ).ys

    return solve


def _from_start(problem):
    times = np.ravel(problem.times)
    return np.union1d(0.0, times), slice(-times.size, None)


def by_dynamiqs(problem, max_steps=10**9):
    def qarray(matrix):
        if matrix.shape[0] <= 32:
            return dq.asqarray(matrix.toarray())
        return dq.sparsedia_from_dict({int(offset): matrix.diagonal(offset) for offset in matrix.todia().offsets})

    # With the many diagonals of a large system of spins, it compiles for more than ten minutes.
    if problem.fourier is not None or any(matrix.todia().offsets.size > 24 for matrix, _ in problem.terms):
        return None
    (times, wanted), H0 = _from_start(problem), dq.constant(qarray(problem.H0))
    terms = [(qarray(matrix), f) for matrix, f in problem.terms]

    @partial(jax.jit, static_argnums=0)
    def solve(tol, strength=1.0):
        H = sum((dq.modulated(lambda t, f=f: strength * f(jnp, t), matrix) for matrix, f in terms), H0)
        method = dq.method.Dopri8(rtol=tol, atol=tol, max_steps=max_steps)
        return dq.sesolve(H, problem.v[:, None], times, method=method, progress_meter=False).states.to_jax()[
            wanted, :, 0
        ]

    return solve


def by_qutip(problem, method):
    def coefficient(f):
        return qutip.coefficient(f.values, tlist=f.times, order=1) if isinstance(f, Samples) else lambda t: f(np, t)

    if problem.fourier is not None:
        return None
    H = qutip.QobjEvo([qutip.Qobj(problem.H0), *([qutip.Qobj(matrix), coefficient(f)] for matrix, f in problem.terms)])
    times, wanted = _from_start(problem)

    def solve(tol):
        options = {"method": method, "atol": tol, "rtol": tol, "nsteps": 10**9, "normalize_output": False}
        states = qutip.sesolve(H, qutip.Qobj(problem.v), times, options=options).states[wanted]
        return np.array([state.full()[:, 0] for state in states])

    return solve


def by_dop853(problem):
    H0, terms, times = -1j * problem.H0, [(-1j * matrix, f) for matrix, f in problem.terms], np.ravel(problem.times)

    def slope(t, y):
        image = sum((f(np, t) * (matrix @ y) for matrix, f in terms), H0 @ y)
        return image if problem.fourier is None else image - 1j * np.fft.ifft(problem.fourier * np.fft.fft(y))

    return lambda tol: integrate.solve_ivp(slope, (0, times[-1]), problem.v, "DOP853", times, rtol=tol, atol=tol).y.T


def by_expm_multiply(problem):
    if problem.terms:
        return None
    times, wanted = _from_start(problem)
    if times.size == 2:
        return lambda tol: expm_multiply(-1j * times[-1] * problem.H0, problem.v)[None]
    return lambda tol: expm_multiply(-1j * problem.H0, problem.v, 0, times[-1], times.size)[wanted]


PEERS = {
    "diffrax's Dopri8": by_dopri8,
    "dynamiqs": by_dynamiqs,
    "QuTiP's vern9": partial(by_qutip, method="vern9"),
    "QuTiP's adams": partial(by_qutip, method="adams"),
    "SciPy's DOP853": by_dop853,
    "SciPy's `expm_multiply`": by_expm_multiply,
}
