"""What it costs to hold H in float32: the casts of its entries, the sums of its terms, and the solves with a mass.

What arrives in float32 is exact as given. The account does not ask where the state is, since that may go anywhere.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.blocks import in_dtype_of, multiplied, rounded_off
from ..operators.kind import Kind, Matrix, column_norms
from ..operators.spectrum import irregular_column
from ..operators.time_dependent import Generator
from ..runtime.devices import machine_for
from ..runtime.meshes import gathered, left_to_compiler
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, Scalar, held_fixed, is_traced, namespace, outside_trace
from ..shifted.choice import prepared_mass
from ..shifted.resolvent import Solver
from .convert import is_matrix_free
from .driven import Driven, is_time_dependent
from .foreign import Entries, unwrapped

_HALF_EPS = float(np.finfo(np.float32).eps) / 2
_PARTS = (np.arange(64) + np.arange(1, 65) ** 2 * 0.618034 % 1) / 64  # of the run, at which amplitudes are read


def rounding_rate(given: Any, H: Generator, v: AnyArray, times: AnyArray) -> Scalar | None:
    """The error in each unit of time, for an H as it was given and as it was read. It is None in float64."""
    if v.dtype == np.complex128:
        return None
    with nullcontext() if is_traced(H, v, times) else outside_trace():
        rate = _change_of_entries(given, H, len(v), held_fixed(times).astype(np.float32))
        if H.mass is None:
            return rate
        mass, solver = prepared_mass(machine_for(v), H.mass, may_call_back=False)
        return left_to_compiler(partial(_with_mass, solver), (), rate, H, mass, v, times[0].astype(np.float32))


def _change_of_entries(given: Any, H: Generator, size: int, times: AnyArray) -> Scalar:
    """About ‖ΔH‖. Rounding that changes from step to step averages out, and the steps count it themselves."""
    terms: list[tuple[Any, Any, Any]] = [
        (given, 1, 0)
    ]  # a matrix, its amplitude, and the part of that in a lasting sum
    if isinstance(given, Driven) and not is_time_dependent(given):
        weights = [
            abs(held_fixed(weight) if is_traced(weight) else gathered(weight)) for weight in (1, *given._functions)
        ]
        terms = [*zip(given._matrices, weights, weights, strict=True)]
    elif isinstance(given, Driven):
        means, lasting = left_to_compiler(_amplitudes, [(), ()], H, times) if H.of_time is not None else ((), ())
        means, lasting = (row if is_traced(row) else np.asarray(row) for row in (means, lasting))
        terms = [*zip(given._matrices, [1, *means], [0, *lasting], strict=True)]
    elif is_time_dependent(given):
        terms = [(given(times[0]), 1, 0)]

    def single(x: Any) -> Any:
        return namespace(x).asarray(x).astype(np.float32)

    rate = np.float32(0)
    for matrix, amplitude, lasting in terms:
        for entries in _stored_arrays(matrix):
            if entries.dtype.itemsize > (8 if entries.dtype.kind == "c" else 4):
                rate = rate + single(amplitude) * _norm(rounded_off(entries, np.dtype(np.float32)), size)
            if isinstance(given, Driven):
                rate = rate + _HALF_EPS * single(lasting) * single(_norm(entries, size))
    return rate


@program
def _amplitudes(H: Generator, times: Array) -> list[Array]:
    """The mean modulus of each, and for one that is not held, the least."""
    H = lax.stop_gradient(H)
    moduli = abs(H.samples(times.min() + (times.max() - times.min()) * _PARTS.astype(times.dtype)))
    moduli = jnp.where(jnp.isfinite(moduli), moduli, 0)
    is_held = np.array([order == 0 for order in H.orders])
    return [moduli.mean(axis=0), jnp.where(is_held, moduli.mean(axis=0), moduli.min(axis=0))]


def _stored_arrays(matrix: Any) -> Iterator[AnyArray]:
    """The entries of a constant matrix, in floating point."""
    matrix = unwrapped(matrix)
    if is_matrix_free(matrix):
        return
    is_nested = isinstance(matrix, list | tuple) and not is_traced(matrix)
    for leaf in [np.asarray(matrix)] if is_nested else jax.tree.leaves(matrix, lambda part: isinstance(part, Entries)):
        array = leaf.values if isinstance(leaf, Entries) else leaf
        array = held_fixed(array) if is_traced(array) else gathered(array)
        yield array if array.dtype.kind in "fc" else array.astype(float)


def _norm(entries: AnyArray, rows: int) -> Scalar:
    """Of a matrix with these entries, whose signs are random: the largest, or the norm of a typical row."""
    xp = namespace(entries)
    largest = xp.abs(entries).max(initial=0)
    relative = xp.abs(entries) / xp.where(largest > 0, largest, 1)
    return largest * xp.maximum(1, xp.sqrt((relative**2).sum() / rows))


@partial(program, static_argnums=0)
def _with_mass(solver: Solver, change: Array, H: Generator, mass: Kind, v: Array, t: Array) -> Array:
    """The mass's condition number, with a unit diagonal, magnifies ΔH and its own rounding of the state's energy."""
    change, H, mass, v, t = lax.stop_gradient((change, H, mass, v, t))
    block, one = v.reshape(len(v), -1), jnp.ones(1, t.dtype)

    def over_mass(x: Array) -> Array:
        return solver(mass).solve(jnp.zeros((), v.dtype), x)

    x = irregular_column(block)
    assert H.mass is not None
    diagonal = H.mass.discs()[0] if isinstance(H.mass, Matrix) else mass.energy(x).real / H.mass.norms(x) ** 2
    root = jnp.sqrt(abs(diagonal)).astype(t.dtype)[:, None]
    for _ in range(2):  # inverse iteration
        x = multiplied(root, over_mass(multiplied(root, x / in_dtype_of(column_norms(x, None), x)[None])))
    image = over_mass(replace(H, mass=None).mean(H.samples(t[None]), one, one[0]).product(block))  # type: ignore[type-var]
    energy = jnp.nan_to_num(column_norms(image, mass) / column_norms(block, mass)).max()
    return column_norms(x, None)[0] * (change / jnp.exp(2 * jnp.log(root).mean()) + _HALF_EPS * energy)
