"""What it costs to hold H in float32: the casts of its entries, the sums of its terms, and the solves with a mass.

What arrives in float32 is exact as given. The account does not ask where the state is, since that may go anywhere.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.abstract import AbstractOperator, Matrix, column_norms
from ..operators.blocks import in_dtype_of, multiplied, rounded_off
from ..operators.spectrum import irregular_column
from ..operators.time_dependent import Generator
from ..runtime.arrays import eps_of, finite_or_zero, xp
from ..runtime.devices import machine_for
from ..runtime.meshes import left_to_compiler, on_host
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, Scalar, detached, is_traced, unless_traced
from ..shifted.choice import prepared_mass
from ..shifted.resolvent import Solver
from .convert import is_matrix_free
from .driven import Driven, is_time_dependent, matrices_of
from .foreign import Entries, unwrapped

_HALF_EPS = eps_of(np.float32) / 2


def rounding_rate(given: Any, H: Generator, v: AnyArray, times: AnyArray) -> Scalar | None:
    """The error in each unit of time, for an H as it was given and as it was read, and some times of the run.

    It is None in float64.
    """
    if v.dtype == np.complex128:
        return None
    with unless_traced(H, v, times):
        rate = _change_of_entries(given, H, len(v), times)
        if H.mass is None:
            return rate
        mass, solver = prepared_mass(machine_for(v), H.mass, may_call_back=False)
        return left_to_compiler(partial(_with_mass, solver), (), rate, H, mass, v, times[0])


def _change_of_entries(given: Any, H: Generator, size: int, times: AnyArray) -> Scalar:
    """About ‖ΔH‖. Rounding that changes from step to step averages out, and the steps count it themselves."""
    matrices = matrices_of(given)
    means: Any = [1]
    lasting: Any = [0]
    if isinstance(given, Driven) and H.of_time is None:
        means = lasting = [1, *given._functions]
    elif isinstance(given, Driven):
        means, lasting = left_to_compiler(_amplitudes, [(), ()], H, times)
    elif is_time_dependent(given):
        matrices = [given(times[0])]

    rate: Any = np.float32(0)
    for matrix, mean, summed in zip(matrices, _single(means), _single(lasting), strict=True):
        for entries in _stored_arrays(matrix):
            rate += mean * _norm(rounded_off(entries, np.dtype(np.float32)), size)
            rate += _HALF_EPS * summed * _norm(entries, size).astype(np.float32)
    return rate


def _single(amplitudes: Any) -> AnyArray:
    """Their moduli in float32."""
    return detached(abs(xp.asarray(on_host(amplitudes))).astype(np.float32))


@program
def _amplitudes(H: Generator, times: Array) -> list[Array]:
    """For each term: the mean modulus of its amplitude, and the part of that which lasts. The first has no sum."""
    moduli = abs(lax.stop_gradient(H).samples(times))
    moduli = finite_or_zero(moduli)
    is_held = np.array([order == 0 for order in H.orders])
    means = moduli.mean(axis=0)
    return [jnp.pad(means, (1, 0), constant_values=1), jnp.pad(jnp.where(is_held, means, moduli.min(axis=0)), (1, 0))]


def _stored_arrays(matrix: Any) -> Iterator[AnyArray]:
    """The entries of a constant matrix, in floating point."""
    matrix = unwrapped(matrix)
    if matrix is None or is_matrix_free(matrix):
        return
    is_nested = isinstance(matrix, list | tuple) and not is_traced(matrix)
    for leaf in [np.asarray(matrix)] if is_nested else jax.tree.leaves(matrix, lambda part: isinstance(part, Entries)):
        array = detached(on_host(leaf.values if isinstance(leaf, Entries) else leaf))
        yield array if array.dtype.kind in "fc" else array.astype(float)


def _norm(entries: AnyArray, rows: int) -> Scalar:
    """Of a matrix with these entries, whose signs are random: the largest, or the norm of a typical row."""
    largest = xp.abs(entries).max(initial=0)
    relative = xp.abs(entries) / xp.where(largest > 0, largest, 1)
    return largest * xp.maximum(1, xp.sqrt((relative**2).sum() / rows))


@partial(program, static_argnums=0)
def _with_mass(solver: Solver, change: Array, H: Generator, mass: AbstractOperator, v: Array, t: Array) -> Array:
    """The mass's condition number, with a unit diagonal, magnifies ΔH and its own rounding of the state's energy."""
    change, H, mass, v, t = lax.stop_gradient((change, H, mass, v, t))
    block = v.reshape(len(v), -1)

    def over_mass(x: Array) -> Array:
        return solver(mass).solve(jnp.zeros((), v.dtype), x)

    x = irregular_column(block)
    assert H.mass is not None
    diagonal = H.mass.discs()[0] if isinstance(H.mass, Matrix) else mass.energy(x).real / H.mass.norms(x) ** 2
    root = jnp.sqrt(jnp.abs(diagonal)).astype(t.dtype)[:, None]
    for _ in range(2):  # inverse iteration
        x = multiplied(root, over_mass(multiplied(root, x / in_dtype_of(column_norms(x), x)[None])))
    image = over_mass(H.at(t).without_mass.product(block))
    energy = jnp.nan_to_num(column_norms(image, mass) / column_norms(block, mass)).max()
    return column_norms(x)[0] * (change / jnp.exp(2 * jnp.log(root).mean()) + _HALF_EPS * energy)
