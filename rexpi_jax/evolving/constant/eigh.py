"""exp(-itH) v = Q exp(-itE) Q† v, for a small H or very many times.

The derivative in H is Q (F ∘ Q† dH Q) Q† v, with the divided differences
F_jk = -it exp(-it (E_j + E_k)/2) sinc(t (E_j - E_k)/2), which stay finite where eigenvalues repeat.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...linear.dense import eigh, matmul, solve_triangular
from ...operators.dense import Dense, matrix_product
from ...operators.kind import Kind, Matrix, in_dtype_of
from ...operators.pencil import Pencil
from ...propagation.phases import offset_rounding, phase_factor
from ...runtime import costs, hardware
from ...runtime.primitives import stored
from ...runtime.tracing import AnyArray, is_placed, is_traced, namespace, outside_trace
from ..limits import Unsuited
from ..plan import Outcome, Plan
from ..request import Request
from ..times import Times
from .problem import Problem

_ROUNDING = 4  # of an eigenvalue, in eps times the radius of the spectrum
_LARGEST_UNASKED = 512  # "auto" makes a traced H dense only up to this size


def plan(problem: Problem, budget: float) -> Plan:
    H, size, outputs = problem.H, problem.H.size, problem.times.places.size * problem.columns
    if not H.has_product:
        raise Unsuited("It needs the entries of H, so an Operator needs a matvec.")
    real = H.is_real
    diagonalising = costs.EIGH.per_unit * size**2 + costs.EIGH_PER_CUBE * size**3
    combining = costs.MODES_PER_ENTRY_AND_OUTPUT * size**2 * outputs
    seconds = costs.EIGH.fixed + costs.PHASE * size * outputs
    seconds += (diagonalising + combining) * (1 if real else costs.COMPLEX_OVER_REAL_EIGH)
    seconds *= 1 if H.mass is None else costs.PENCIL_OVER_PLAIN_EIGH
    if not isinstance(H.without_mass, Matrix):
        seconds += costs.COMPILATION_PER_CALL + H.product_cost(size) / 4
    problem.require_affordable(seconds, 5 * size**2 * problem.dtype.itemsize * (1 if real else 2), budget)
    if not is_traced(H):
        # Gershgorin's bounds cost no products, but can be far too wide.
        loose_bounds_suffice = (
            problem.loose_bounds is not None and _ROUNDING * problem.rounding(problem.loose_bounds) <= problem.tol
        )
        if not loose_bounds_suffice:
            problem.require_reachable(_ROUNDING * problem.rounding(problem.tight_bounds))
    return _Plan(seconds, problem.times)


def suits_traced(H: Kind) -> bool:
    return H.has_product and (isinstance(H.without_mass, Dense) or H.size <= _LARGEST_UNASKED)


@dataclass(frozen=True, eq=False)
class _Plan(Plan):
    method = "eigh"
    seconds: float
    times: Times

    def run(self, request: Request, enough: float) -> Outcome:
        H, v = request.constant, request.block
        elapsed = self.times.elapsed[self.times.places.ravel()].astype(v.real.dtype)
        if (
            is_traced(H)
            or is_placed(v)
            or not jax.sharding.get_abstract_mesh().empty
            or hardware.device_of(v).platform != "cpu"
        ):
            times = self.times.distinct[self.times.places.ravel()]
            return Outcome(*_on_device(H, v, elapsed, times, np.float64(self.times.start)))
        # NumPy has the same LAPACK, and compiles nothing.
        with outside_trace():
            matrix, root = jax.tree.map(np.asarray, _standard_form(H))
            centre, matrix, error = _centred(matrix, elapsed)
        if not np.isfinite(error):
            raise ValueError("The product of H with a vector must be finite, but it is not.")
        error += offset_rounding(H, centre, self.times.span, v.dtype)
        states = _in_basis(root, partial(_combined, *np.linalg.eigh(matrix), elapsed=elapsed), v)
        phases = self.times.phases(float(centre))[self.times.places.ravel()].astype(v.dtype)
        return Outcome(states * phases[:, None, None], np.full(v.shape[1], error))


def _standard_form(H: Kind) -> tuple[AnyArray, AnyArray | None]:
    """A Hermitian matrix, and the triangular root of the mass that leads to its basis, if there is one."""
    return H.standard_form() if isinstance(H, Pencil) else (H.dense(), None)


def _in_basis(root: AnyArray | None, evolved: Callable[[AnyArray], Array], v: AnyArray) -> Array:
    if root is None:
        return evolved(v)
    states = evolved(matrix_product(root, v)).transpose(1, 0, 2)
    solved = solve_triangular(root.astype(v.dtype), states.reshape(len(v), -1))
    return solved.reshape(states.shape).transpose(1, 0, 2)


def _centred(matrix: AnyArray, elapsed: AnyArray) -> tuple[Array, Array, Array]:
    """The mean eigenvalue, the Hermitian part of the rest, and what rounding and any other part cost."""
    xp = namespace(matrix)
    fixed = matrix if xp is np else lax.stop_gradient(matrix)
    centre = fixed.diagonal().real.mean()
    identity = xp.eye(len(matrix), dtype=matrix.dtype) * centre.astype(matrix.dtype)
    # Take the largest row of the skew part, since a mean over all rows would hide a loss in one of them.
    skew = xp.linalg.norm(fixed - fixed.conj().T, axis=1).max() / 2
    radius = xp.linalg.norm(fixed - identity, axis=1).max()
    eps = float(np.finfo(matrix.dtype).eps)
    return (
        centre,
        (matrix + matrix.conj().T) / 2 - identity,
        xp.abs(elapsed).max() * (skew + 2 * eps * radius) + 8 * eps,
    )


def _phases(energies: AnyArray, elapsed: AnyArray, dtype: np.dtype) -> Array:
    """exp(-itE), of shape (energies, times, 1)."""
    return namespace(energies, elapsed).exp(-1j * (energies[:, None] * elapsed[None]).astype(dtype))[..., None]


def _from_modes(modes: AnyArray, amplitudes: AnyArray) -> Array:
    """States of shape (times, size, columns) from amplitudes of shape (size, times, columns)."""
    return matrix_product(modes, amplitudes.reshape(len(modes), -1)).reshape(amplitudes.shape).transpose(1, 0, 2)


def _combined(energies: AnyArray, modes: AnyArray, v: AnyArray, elapsed: AnyArray) -> Array:
    return _from_modes(modes, _phases(energies, elapsed, v.dtype) * matrix_product(modes.conj().T, v)[:, None])


@jax.jit
def _on_device(H: Kind, v: Array, elapsed: Array, times: Array, start: Array) -> tuple[Array, Array]:
    matrix, root = _standard_form(H)
    centre, matrix, error = _centred(matrix, elapsed)
    error += offset_rounding(H, centre, jnp.abs(elapsed).max(), v.dtype)
    phases = stored(phase_factor(centre.astype(times.dtype), times, start).astype(v.dtype))
    states = _in_basis(root, lambda v: _exponential(matrix, v, elapsed), v)
    return states * phases[:, None, None], jnp.full(v.shape[1], error)


@jax.custom_jvp
def _exponential(matrix: Array, v: Array, elapsed: Array) -> Array:
    return _combined(*eigh(matrix), v, elapsed)


def _exponential_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (matrix, v, elapsed), (d_matrix, d_v, _) = primals, tangents
    energies, modes = eigh(matrix)
    states = _combined(energies, modes, v, elapsed)
    change = jnp.zeros_like(states) if isinstance(d_v, SymbolicZero) else _combined(energies, modes, d_v, elapsed)
    if isinstance(d_matrix, SymbolicZero):
        return states, change
    coupling = matrix_product(modes.conj().T, in_dtype_of(matmul(d_matrix, modes), v))
    amplitudes, gaps = matrix_product(modes.conj().T, v), energies[:, None] - energies[None]

    @jax.checkpoint
    def at(coupling: Array, t: Array) -> Array:
        half = jnp.exp(-0.5j * in_dtype_of(t * energies, v))[:, None]
        weighted = in_dtype_of(jnp.sinc(t * gaps / (2 * np.pi)), v) * coupling
        return -1j * in_dtype_of(t, v) * half * matrix_product(weighted, half * amplitudes)

    # This is linear in the coupling, so it is its own derivative. JAX's next `checkpoint` is transposed only as one.
    _, moved = jax.jvp(
        lambda coupling: lax.map(partial(at, coupling), elapsed), (jnp.zeros_like(coupling),), (coupling,)
    )
    return states, change + _from_modes(modes, moved.transpose(1, 0, 2))


_exponential.defjvp(_exponential_jvp, symbolic_zeros=True)
