"""`evolve`: the state at any times, within one tolerance in total."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from .hamiltonians import as_hamiltonian, as_state, spectrum_of
from .operators import Dense, Hamiltonian, MatrixFree
from .propagator import (
    Propagator,
    apply_step,
    checked_window,
    estimate_step_error,
    factor_step,
    propagator,
    require_solved,
)
from .schedule import plan

_FACTOR_BYTES = 2**31


def evolve(
    H: Any,
    v: Any,
    times: Any,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float = 1e-10,
    dtype: DTypeLike = jnp.float64,
) -> Array:
    """exp(-itH) v for each t in `times`, within `tol`·‖v‖, with shape `times.shape + v.shape`.

    Args:
        H: Hermitian: an array, a `Tridiagonal`, a SciPy or JAX sparse matrix, or an `Operator`.
        v: A vector or a block of columns.
        times: Any real times, in any order. They fix the steps, so they cannot be traced.
        spectrum: The energies (low, high) that v occupies. By default, bounds on the whole spectrum,
            which needs a concrete H.

    Warns:
        RuntimeWarning: Outside a trace, if the window misses enough of the state to break `tol`.
    """
    dtype = checks.working_dtype(dtype)
    v, times, tol = as_state(v, dtype), checks.finite("times", times), checks.scalar("tol", checks.tolerance(tol))
    if checks.is_traced(times):
        raise TypeError(
            "evolve plans its steps from the times, so they cannot be traced. For a traced t, use propagator."
        )
    H = as_hamiltonian(H, v, dtype, "For a dissipative H - iΓ, use propagator.")
    with jax.core.eval_context():
        low, high = spectrum_of(H, v) if spectrum is None else checked_window(spectrum)
        distinct, places = np.unique(times.astype(float).ravel(), return_inverse=True)
        moving = distinct[distinct != 0]
        schedule = (
            plan(moving, (high - low) / 2, tol, len(v) / 16 if isinstance(H, Dense) else 0, dtype)
            if moving.size
            else None
        )
    if schedule is None:
        return jnp.broadcast_to(v, times.shape + v.shape)

    # The centre's phase is applied once, at the end, so that its rounding does not add up.
    centre = (low + high) / 2
    H = H.minus(dtype.type(centre))
    step = propagator(schedule.step, (low - centre, high - centre), tol=schedule.tol, dtype=dtype)
    if spectrum is not None or isinstance(H, MatrixFree):
        _warn_if_outside(step, H, v, (schedule.links + schedule.rests / schedule.step).max(), tol, (low, high))

    def chain(direction: int) -> Array:
        side = direction * moving > 0
        links, rests = schedule.links[side][::direction], schedule.rests[side][::direction]
        return _follow_chain(step, H, v, direction, links, rests.astype(dtype))[::direction]

    states = jnp.concatenate([chain(-1), *([v[None]] if moving.size < distinct.size else []), chain(1)])
    phases = np.exp(-1j * centre * distinct).astype(v.dtype).reshape(-1, *[1] * v.ndim)
    return require_solved((phases * states)[places].reshape(times.shape + v.shape))


def _warn_if_outside(
    step: Propagator, H: Hamiltonian, v: Any, steps: float, tol: float, window: tuple[float, float]
) -> None:
    """Energies are conserved, so every step errs as the first does."""
    if checks.is_traced(H, v):
        return
    estimate = require_solved(estimate_step_error(step, H, step.max_time, v))
    if not checks.is_traced(estimate):
        norms = np.linalg.norm(v, axis=0)
        relative = steps * np.max(np.asarray(estimate) / np.where(norms > 0, norms, 1), initial=0)
        if relative > 1.5 * tol:
            checks.warn(
                f"The error may reach {min(relative, 2):.1e}, above tol = {tol:.1e}, although the norm is kept. "
                f"Most likely the state has energies outside the window ({window[0]:g}, {window[1]:g}): "
                "widen spectrum, or leave it out.",
                depth=2,
            )


def _follow_chain(
    step: Propagator, H: Hamiltonian, v: Any, direction: int, links: np.ndarray, rests: np.ndarray
) -> Array:
    """The states at times that ascend in size, all on one side of 0."""
    if not links.size:
        return jnp.zeros((0, *v.shape), v.dtype)
    # Each event either advances along the chain or writes one state.
    events = np.arange(links[-1] + links.size)
    written_at = links + np.arange(links.size)
    slots = np.searchsorted(written_at, events)
    kinds = np.where(written_at[slots] == events, 1 + (rests[slots] != 0), 0)
    reuse = isinstance(H, Dense) and links[-1] > 1 and step.degree * len(v) ** 2 * v.dtype.itemsize <= _FACTOR_BYTES
    return _run_events(step, H, v, direction * step.max_time, direction * rests, kinds, slots, bool(reuse))


@partial(jax.jit, static_argnums=7)
def _run_events(
    step: Propagator, H: Hamiltonian, v: Array, t: Array, rests: Array, kinds: Array, slots: Array, reuse: bool
) -> Array:
    advance = factor_step(step, H, t) if reuse else partial(apply_step, step, H, t)

    def happen(carry: tuple[Array, Array], event: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (state, states), (kind, slot) = carry, event
        new = lax.switch(kind, [advance, lambda state: state, partial(apply_step, step, H, rests[slot])], state)
        return (jnp.where(kind == 0, new, state), states.at[slot].set(new)), None

    return lax.scan(happen, (v, jnp.zeros((rests.size, *v.shape), v.dtype)), (kinds, slots))[0][1]
