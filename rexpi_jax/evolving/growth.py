"""How the norm of the state changes.

A traced H cannot be checked before the run. So each method watches the norm, which only a gain can raise. In imaginary
time, where iH is Hermitian, the norm falls without bound, and `tol` is relative to each state's own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.spectrum import irregular_column
from ..operators.time_dependent import Generator, Terms
from ..runtime.tracing import AnyArray, namespace
from .result import RunStatus
from .times import Timeline


def growth(before: Array, after: Array, scale: Array | None = None) -> Array:
    """By how much norms have risen, over `scale`, which by default is what they were. It is infinite on overflow."""
    scale = before if scale is None else scale
    return jnp.where(jnp.isfinite(after), jnp.maximum(after - before, 0) / jnp.where(scale > 0, scale, 1), np.inf)


def least_remaining(dtype: np.dtype) -> float:
    """The part of its norm below which the errors of a state underflow."""
    return float(np.finfo(dtype).tiny) / float(np.finfo(dtype).eps) ** 2


def is_imaginary(energies: AnyArray) -> AnyArray:
    """Whether iH is Hermitian and not 0, from x† H x for some irregular x, or at some times."""
    rounding = float(np.finfo(energies.dtype).eps) ** 0.75
    return (abs(energies.real) <= rounding * abs(energies.imag)).all() & (energies != 0).any()


@jax.jit
def is_imaginary_time(H: Generator, v: Array, timeline: Timeline) -> Array | None:
    """Whether iH is Hermitian. It is None if the types of H's terms rule that out."""
    H, column, (start, times, breaks) = lax.stop_gradient((H, irregular_column(v), timeline.astype(v.real.dtype)))
    times = jnp.append(times, start)
    if isinstance(H, Terms) and H.samples(times[:1]).dtype.kind != "c":  # then each term counts, even where it is off
        if any(matrix.is_real for matrix in H.matrices[1:]):
            return None
        return jnp.asarray(is_imaginary(jnp.stack([matrix.energy(column) for matrix in H.matrices])))
    # A short pulse lies at a break, or between two.
    first, last = times.min(), times.max()
    edges = jnp.sort(jnp.clip(jnp.append(breaks[:8], first), first, last))
    spread = first + (last - first) * (np.arange(1, 8) * 0.618034 % 1).astype(times.dtype)
    energies = H.entry(column, column, jnp.concatenate([spread, edges, (edges[1:] + edges[:-1]) / 2]))
    return jnp.asarray(is_imaginary(jnp.nan_to_num(energies)))


def over_own_norm(error: Array, first: Array, least: Array, is_imaginary: Array | None) -> Array:
    """From an error over the first norm, the most that it can be in imaginary time, over the least norm."""
    if is_imaginary is None:
        return error
    remaining = jnp.maximum(least / jnp.where(first > 0, first, 1), least_remaining(first.dtype))
    return error / jnp.where(is_imaginary & (first > 0), remaining, 1)


def cause_of(defect: AnyArray, excused: AnyArray, if_not_finite: RunStatus = RunStatus.OVERFLOW) -> AnyArray:
    """Why a run misses tol. `defect` is the error that comes from H not being Hermitian.

    The cause is ROUNDING while that is at most `excused`, and NOT_HERMITIAN if it is larger.
    """
    xp = namespace(defect, excused)
    cause = xp.where((defect <= excused).all(), int(RunStatus.ROUNDING), int(RunStatus.NOT_HERMITIAN))
    return xp.where(xp.isfinite(defect).all(), cause, int(if_not_finite))
