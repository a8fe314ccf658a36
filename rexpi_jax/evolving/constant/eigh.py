"""exp(-itH) v = Q exp(-itE) Q† v, for a Hermitian matrix.

The derivative in H is Q (F ∘ Q† dH Q) Q† v, with the divided differences
F_jk = -it exp(-it (E_j + E_k)/2) sinc(t (E_j - E_k)/2), which stay finite where eigenvalues repeat. It holds for any
dH, so the derivative in a loss is right where that is 0.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...linear.dense import Eigensystem, eigensystem, matmul
from ...operators.blocks import in_dtype_of
from ...operators.dense import matrix_product
from ...runtime.arrays import eps_of, xp
from ...runtime.batches import in_blocks
from ...runtime.loops import most_in_batch
from ...runtime.meshes import varying_like
from ...runtime.primitives import Linear, linear_map, opaque
from ...runtime.tracing import AnyArray, perturbed
from . import expm

_ARRAYS_PER_TIME = 16  # of the size of H, in a gradient


def _phases(energies: AnyArray, elapsed: AnyArray, dtype: np.dtype) -> Array:
    """exp(-itE), of shape (energies, times, 1)."""
    angles = energies[:, None] * elapsed.astype(energies.dtype)[None]
    return xp.exp(-1j * angles.astype(dtype))[..., None]


def _from_modes(modes: AnyArray, amplitudes: AnyArray) -> Array:
    """States of shape (times, size, columns) from amplitudes of shape (size, times, columns)."""
    return matrix_product(modes, amplitudes.reshape(len(modes), -1)).reshape(amplitudes.shape).transpose(1, 0, 2)


def combined(system: Eigensystem, v: AnyArray, elapsed: AnyArray) -> Array:
    amplitudes = matrix_product(system.inverse, v)[:, None]
    return _from_modes(system.vectors, _phases(system.values, elapsed, v.dtype) * amplitudes)


class _Given(NamedTuple):
    matrix: Array
    v: Array
    elapsed: Array
    system: Eigensystem  # with no derivative


def states_at(matrix: AnyArray, v: AnyArray, elapsed: AnyArray, system: Eigensystem) -> Array:
    """`combined`, with the derivatives in the matrix whose eigensystem this is."""
    return _states(varying_like(_Given(matrix, v, elapsed, system)))


@jax.custom_jvp
def _states(given: _Given) -> Array:
    return opaque(combined, given.system, given.v, given.elapsed)


def _states_jvp(primals: tuple[_Given], tangents: tuple[_Given]) -> tuple[Array, Array]:
    (given,), changes = primals, perturbed(*tangents)
    first, further = (Linear.derivative_of(way, tuple(changes)) for way in (partial(_by_modes, False), _smoothly))
    states = opaque(_states, given)
    return states, linear_map(first, given, changes, states, further)


_states.defjvp(_states_jvp, symbolic_zeros=True)


def _smoothly(given: _Given) -> Array:
    """For higher derivatives. Those of the modes cancel by 1 / (gap · time), so close eigenvalues take `expm`."""
    energies, span = given.system.values.real, jnp.abs(lax.stop_gradient(given.elapsed)).max()
    eps = eps_of(energies)
    least_gap = jnp.maximum(eps**0.4 / span, 2 * eps**0.5 * jnp.abs(energies).max())
    are_close = most_in_batch((jnp.diff(energies) <= least_gap).any())
    return lax.cond(are_close, lambda given: expm.states_at(*given[:3]), partial(_by_modes, True), given)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_modes(modes_move: bool, given: _Given) -> Array:
    return combined(given.system, given.v, given.elapsed)


def _by_modes_jvp(modes_move: bool, primals: tuple[_Given], tangents: tuple[Any]) -> tuple[Array, Array]:
    (matrix, v, elapsed, fixed), (d_matrix, d_v, d_elapsed, _) = *primals, *tangents
    energies, modes, inverse = system = eigensystem(matrix) if modes_move else fixed
    states = combined(system, v, elapsed)
    change = jnp.zeros_like(states) if isinstance(d_v, SymbolicZero) else combined(system, d_v, elapsed)
    if not isinstance(d_elapsed, SymbolicZero):
        change += in_dtype_of(d_elapsed, v)[:, None, None] * combined(system, -1j * matrix_product(matrix, v), elapsed)
    if isinstance(d_matrix, SymbolicZero):
        return states, change
    coupling = matrix_product(inverse, in_dtype_of(matmul(d_matrix, modes), v))
    amplitudes, gaps = matrix_product(inverse, v), energies[:, None] - energies[None]

    @jax.checkpoint
    def at(coupling: Array, t: Array) -> Array:
        half = jnp.exp(-0.5j * in_dtype_of(t, v) * in_dtype_of(energies, v))[:, None]
        weighted = in_dtype_of(jnp.sinc(in_dtype_of(t, gaps) * gaps / (2 * np.pi)), v) * coupling
        return -1j * in_dtype_of(t, v) * half * matrix_product(weighted, half * amplitudes)

    def at_all(coupling: Array) -> Array:
        return in_blocks(partial(at, coupling), elapsed, _ARRAYS_PER_TIME * gaps.size)

    # This is linear in the coupling, so it is its own derivative. JAX's next `checkpoint` is transposed only as one.
    _, moved = jax.jvp(at_all, (jnp.zeros_like(coupling),), (coupling,))
    return states, change + _from_modes(modes, moved.transpose(1, 0, 2))


_by_modes.defjvp(_by_modes_jvp, symbolic_zeros=True)
