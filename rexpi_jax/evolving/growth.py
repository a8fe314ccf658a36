"""A traced H cannot be checked before the run. So each method watches the norm, which only a gain can raise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.tracing import AnyArray, namespace
from .result import RunStatus


def growth(before: Array, after: Array, scale: Array | None = None) -> Array:
    """By how much norms have risen, over `scale`, which by default is what they were. It is infinite on overflow."""
    scale = before if scale is None else scale
    return jnp.where(jnp.isfinite(after), jnp.maximum(after - before, 0) / jnp.where(scale > 0, scale, 1), np.inf)


def cause_of(defect: AnyArray, excused: AnyArray, if_not_finite: RunStatus = RunStatus.OVERFLOW) -> AnyArray:
    """Why a run misses tol. `defect` is the error that comes from H not being Hermitian.

    The cause is ROUNDING while that is at most `excused`, and NOT_HERMITIAN if it is larger.
    """
    xp = namespace(defect, excused)
    cause = xp.where((defect <= excused).all(), int(RunStatus.ROUNDING), int(RunStatus.NOT_HERMITIAN))
    return xp.where(xp.isfinite(defect).all(), cause, int(if_not_finite))
