"""The Lanczos recurrence: the tridiagonal matrix that a Hermitian one becomes in the Krylov space of one vector."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray
from .sparse_lu import HostMatrix, symmetric_lu

STEPS = 40


class Hermitian(Protocol):
    def product(self, block: Array) -> Array: ...

    def inner(self, x: Array, y: Array) -> Array: ...


class Coefficients(NamedTuple):
    diagonal: AnyArray  # its imaginary part shows what the matrix lacks of being Hermitian
    off_diagonal: AnyArray


class _Recurrence(NamedTuple):
    previous: Array
    vector: Array
    beta: Array
    found: Coefficients


@jax.jit
def on_device(H: Hermitian, column: Array, steps: Array) -> Coefficients:
    """Zeros follow the first `steps` coefficients, so that one program serves every count up to `STEPS`."""

    def normalised(x: Array) -> tuple[Array, Array]:
        largest = jnp.abs(x).max()
        x = x / jnp.where(largest > 0, largest, 1).astype(x.dtype)
        norm = jnp.sqrt(H.inner(x, x)[0].real)
        return x / jnp.where(norm > 0, norm, 1).astype(x.dtype), (norm * largest).astype(x.dtype)

    def extend(i: Array, state: _Recurrence) -> _Recurrence:
        image = H.product(state.vector) - state.beta * state.previous
        alpha = H.inner(state.vector, image)[0]
        following, beta = normalised(image - alpha * state.vector)
        found = jax.tree.map(lambda entries, new: entries.at[i].set(new), state.found, Coefficients(alpha, beta))
        return _Recurrence(state.vector, following, beta, found)

    zeros = jnp.zeros(STEPS, column.dtype)
    start = _Recurrence(jnp.zeros_like(column), normalised(column)[0], zeros[0], Coefficients(zeros, zeros))
    return lax.fori_loop(0, steps, extend, varying_like(start, H)).found


def on_host(matrix: HostMatrix, mass: HostMatrix | None, start: np.ndarray, steps: int) -> Coefficients:
    """For the matrix mass⁻¹ · matrix, with NumPy, which compiles nothing."""
    from scipy import linalg

    dtype = np.result_type(*(part.dtype for part in (start, matrix, mass) if part is not None))
    solve = (lambda b: b) if mass is None else _solver(mass.astype(dtype))

    def normalised(x: np.ndarray) -> tuple[np.ndarray, float]:
        norm = linalg.norm(x)  # SciPy's does not overflow
        if norm and mass is not None:
            norm *= np.vdot(x / norm, mass @ (x / norm)).real ** 0.5
        return x / (norm or 1), norm

    vector, beta = normalised(start.astype(dtype))[0], 0.0
    previous, diagonal, off_diagonal = 0 * vector, np.zeros(steps, complex), np.zeros(steps)
    for i in range(steps):
        image = matrix @ vector
        alpha = (vector.conj() * image).sum()
        following, beta = normalised(solve(image) - alpha * vector - beta * previous)
        previous, vector = vector, following
        diagonal[i], off_diagonal[i] = alpha, beta
    return Coefficients(diagonal, off_diagonal)


def _solver(mass: HostMatrix) -> Callable[[np.ndarray], np.ndarray]:
    from scipy import linalg

    if isinstance(mass, np.ndarray):
        return partial(linalg.cho_solve, linalg.cho_factor(mass))
    return symmetric_lu(mass).solve
