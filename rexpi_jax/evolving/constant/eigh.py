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
from jax import Array

from ...linear.dense import Eigensystem, matmul
from ...operators.blocks import in_dtype_of, multiplied
from ...operators.dense import matrix_product
from ...runtime.arrays import xp
from ...runtime.batches import in_blocks
from ...runtime.meshes import varying_like
from ...runtime.primitives import Linear, linear_map, opaque
from ...runtime.tracing import AnyArray, Tangents, perturbed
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
    matrix: Any
    v: Any
    elapsed: Any
    system: Eigensystem  # with no derivative


def states_at(matrix: AnyArray, v: AnyArray, elapsed: AnyArray, system: Eigensystem) -> Array:
    """`combined`, with the derivatives in the matrix whose eigensystem this is."""
    return _states(varying_like(_Given(matrix, v, elapsed, system)))


@jax.custom_jvp
def _states(given: _Given) -> Array:
    return opaque(combined, given.system, given.v, given.elapsed)


def _states_jvp(primals: tuple[_Given], tangents: tuple[_Given]) -> tuple[Array, Array]:
    """Higher derivatives of the modes would cancel where eigenvalues are close, so they are those of `expm`."""
    (given,), changes = primals, perturbed(*tangents)
    indices = tuple(changes)

    def pulled_back(given: _Given, cotangent: Array) -> Tangents:
        return jax.vjp(partial(_change, given), {index: given[index] for index in indices})[1](cotangent)[0]

    states, further = opaque(_states, given), Linear.derivative_of(lambda given: expm.states_at(*given[:3]), indices)
    return states, linear_map(Linear(_change, pulled_back), given, changes, states, further)


_states.defjvp(_states_jvp, symbolic_zeros=True)


def _change(given: _Given, changes: Tangents) -> Array:
    """Return the change of the states, from those of the matrix (0), of v (1) and of the times (2)."""
    matrix, v, elapsed, system = given
    energies, modes, inverse = system
    change = combined(system, changes.get(1, 0 * v), elapsed)
    if 2 in changes:
        change += multiplied(changes[2][:, None, None], combined(system, -1j * matrix_product(matrix, v), elapsed))
    if 0 not in changes:
        return change
    coupling = matrix_product(inverse, in_dtype_of(matmul(changes[0], modes), v))
    amplitudes, gaps = matrix_product(inverse, v), (energies[:, None] - energies[None]).real

    @jax.checkpoint
    def at(t: Array) -> Array:
        half = _phases(energies, t[None] / 2, v.dtype)[:, 0]
        weighted = multiplied(t * jnp.sinc(t * gaps / (2 * np.pi)), coupling)
        return -1j * half * matrix_product(weighted, half * amplitudes)

    return change + _from_modes(modes, in_blocks(at, elapsed, _ARRAYS_PER_TIME * gaps.size).transpose(1, 0, 2))
