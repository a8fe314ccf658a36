"""How the norm of the state changes.

A traced H cannot be checked before the run. So each method watches the norm, which only a gain can raise. In imaginary
time, where iH is Hermitian, the norm falls without bound, and `tol` is relative to each state's own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.abstract import AbstractOperator
from ..operators.blocks import irregular_parts
from ..operators.spectrum import irregular_column
from ..operators.time_dependent import Generator, Terms
from ..runtime.arrays import eps_of, or_one, xp
from ..runtime.loops import surely
from ..runtime.meshes import eagerly
from ..runtime.programs import program
from ..runtime.tracing import AnyArray
from .result import NOT_HERMITIAN, OVERFLOW, ROUNDING
from .times import Timeline


def growth(before: Array, after: Array, scale: Array | None = None) -> Array:
    """By how much norms have risen, over `scale`, which by default is what they were. It is infinite on overflow."""
    scale = before if scale is None else scale
    return jnp.where(jnp.isfinite(after), jnp.maximum(after - before, 0) / or_one(scale), np.inf)


def least_remaining(dtype: np.dtype) -> float:
    """The part of its norm below which the errors of a state underflow."""
    return float(np.finfo(dtype).tiny) / eps_of(dtype) ** 2


def imaginary_time(H: Generator, v: AnyArray, timeline: Timeline) -> Any:
    """Whether iH is Hermitian and not 0. It is None if it is known not to be."""
    if not H.has_product:
        return None
    if isinstance(H, Terms) and not H.has_complex_amplitudes:  # then each term counts, even where it is off
        if any(matrix.is_real for matrix in H.matrices[1:]):
            return None
        found = eagerly(_are_imaginary, H.matrices, v)
    else:
        found = eagerly(_is_imaginary_at_times, H, v, timeline)
    return None if surely(~found) else found


def _is_imaginary(energies: Array) -> Array:
    """Tell from x† H x for some irregular x."""
    rounding = eps_of(energies) ** 0.75
    return (abs(energies.real) <= rounding * abs(energies.imag)).all() & (energies != 0).any()


@program
def _are_imaginary(matrices: list[AbstractOperator], v: Array) -> Array:
    return _is_imaginary(lax.stop_gradient(jnp.stack([matrix.energy(irregular_column(v)) for matrix in matrices])))


@program
def _is_imaginary_at_times(H: Generator, v: Array, timeline: Timeline) -> Array:
    H, column, real = lax.stop_gradient(H), irregular_column(v), v.real.dtype
    spread, (first, last) = timeline.between(irregular_parts(7), real), timeline.between(np.arange(2), real)
    # A short pulse lies at a break, or between two.
    edges = jnp.sort(jnp.clip(jnp.append(timeline.breaks[:8].astype(real), first), first, last))
    times = jnp.concatenate([spread, edges, (edges[1:] + edges[:-1]) / 2])
    return _is_imaginary(jnp.nan_to_num(H.entry(column, column, times)))


def over_own_norm(error: Array, first: Array, least: Array, is_imaginary: Array | None) -> Array:
    """From an error over the first norm, the most that it can be in imaginary time, over the least norm."""
    if is_imaginary is None:
        return error
    remaining = jnp.maximum(least / or_one(first), least_remaining(first.dtype))
    return error / jnp.where(is_imaginary & (first > 0), remaining, 1)


def cause_of(defect: AnyArray, excused: AnyArray, if_not_finite: int = OVERFLOW) -> AnyArray:
    """Why a run misses tol. `defect` is the error that comes from H not being Hermitian.

    The cause is ROUNDING while that is at most `excused`, and NOT_HERMITIAN if it is larger.
    """
    cause = xp.where((defect <= excused).all(), ROUNDING, NOT_HERMITIAN)
    return xp.where(xp.isfinite(defect).all(), cause, if_not_finite)
