"""Run `eigh` or `expm`: by NumPy where all is concrete, and otherwise on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.dense import Eigensystem
from ...operators.kind import Kind, column_norms
from ...propagation.phases import phase_factor
from ...runtime.loops import most_in_batch, when_any
from ...runtime.meshes import varying_like
from ...runtime.primitives import stored
from ...runtime.tracing import AnyArray, is_traced, namespace, outside_trace
from ..growth import growth
from ..observers import Observer, States
from ..plan import Outcome
from ..request import Settings
from ..times import Timeline, leading
from . import eigh, expm
from .standard_form import StandardForm

Way = Literal["eigh", "expm", "either"]
"""With "either", the program looks at a traced H to see whether it is Hermitian."""


def _in_groups(times: AnyArray, observer: Observer, size: int) -> AnyArray:
    """As rows, so that only a few times the matrix's own memory is ever in states that will not be kept."""
    width = max(256, 4 * size)
    if isinstance(observer, States) or (is_traced(times) and times.size <= width):
        return times[None]
    return namespace(times).pad(times, (0, -times.size % width), "edge").reshape(-1, width)


def on_host(
    H: Kind, v: AnyArray, timeline: Timeline, observer: Observer, way: Way, settings: Settings, precision: float
) -> Outcome:
    """NumPy has the same LAPACK, and compiles nothing."""
    with outside_trace():
        standard = StandardForm(*jax.tree.map(np.asarray, tuple(StandardForm.of(H))))
    real, start, times = v.real.dtype, timeline.start, timeline.times.ravel()
    finite = [bool(np.isfinite(standard.rounding + standard.skew))]
    if not finite[0]:  # LAPACK would raise
        standard = standard._replace(matrix=np.zeros_like(standard.matrix), root=None, centre=np.zeros((), real))
    evolved: Callable[[AnyArray, AnyArray], Array] = partial(expm.states_at, standard.matrix)
    if way == "eigh":
        energies, modes = np.linalg.eigh(standard.hermitian_part)
        evolved = partial(eigh.combined, Eigensystem(energies, modes, modes.conj().T))

    measured: list[np.ndarray] = []

    def observed(times: np.ndarray) -> Any:
        states: AnyArray
        with np.errstate(over="ignore", invalid="ignore"):
            first, elapsed = standard.into_basis(v), (times - start).astype(real)
            states = evolved(first, elapsed)
            if way == "expm" and (not settings.hermitian or standard.is_imaginary):
                measured.append(expm.measured_error(standard.matrix, first, elapsed, states, standard.is_imaginary))
        if way == "expm":
            finite.append(bool(np.isfinite(states).all()))
            states = states if finite[-1] else np.zeros_like(states)
        phases = phase_factor(np.float64(standard.centre), times, start).astype(v.dtype)
        states = standard.from_basis(states) * phases[:, None, None]
        at_each: Any = States.at_each if isinstance(observer, States) else _at_each
        return at_each(observer, times.astype(real), states)

    groups = [*map(observed, _in_groups(times, observer, H.size))]
    outputs = groups[0] if len(groups) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
    span = real.type(timeline.span)
    defect = np.full(v.shape[1], span * standard.skew * (way == "eigh") if all(finite) else np.inf)
    rounding = np.max(measured, axis=0) + span * standard.offset if measured else span * standard.rounding
    return standard.outcome(leading(outputs, times.size), span, rounding, defect, precision)


_at_each = jax.jit(Observer.at_each)


@partial(jax.jit, static_argnums=(4, 5, 6))
def on_device(
    H: Kind, v: Array, timeline: Timeline, observer: Observer, way: Way, hermitian: bool, precision: float
) -> Outcome:
    standard, real, start, times = StandardForm.of(H), v.real.dtype, timeline.start, timeline.times.ravel()
    # A real matrix has no loss, so it must be symmetric unless the user allows any.
    is_symmetric = hermitian and standard.matrix.dtype.kind != "c"
    drops_skew: Array | bool = way == "eigh" or is_symmetric
    if way == "either":
        drops_skew = ~most_in_batch(standard.skew > standard.rounding)

    def by_eigh(v: Array, elapsed: Array) -> Array:
        return eigh.states_at(jnp.asarray(standard.hermitian_part), v, elapsed)

    def by_expm(v: Array, elapsed: Array) -> Array:
        return expm.states_at(standard.hermitian_part if is_symmetric else standard.matrix, v, elapsed)

    def observed(times: Array) -> tuple[Any, Array, Array]:
        first, elapsed = jnp.asarray(standard.into_basis(v)), (times - start).astype(real)
        if way == "either":
            states = lax.cond(drops_skew, by_eigh, by_expm, first, elapsed)
        else:
            states = (by_eigh if way == "eigh" else by_expm)(first, elapsed)
        phases = stored(phase_factor(standard.centre.astype(times.dtype), times, start).astype(v.dtype))
        outputs = observer.at_each(times.astype(real), standard.from_basis(states) * phases[:, None, None])
        before, after = (jax.vmap(column_norms, (0, None))(lax.stop_gradient(x), None) for x in (first[None], states))
        return (
            outputs,
            growth(before, after).max(axis=0),
            rounding_of(*lax.stop_gradient((standard, first, elapsed, states))),
        )

    def rounding_of(standard: StandardForm, first: Array, elapsed: Array, states: Array) -> Array:
        """The norm of H bounds it, unless errors may grow beside the state."""
        span, is_imaginary = jnp.abs(elapsed).max(), jnp.asarray(standard.is_imaginary)
        bound = jnp.full(first.shape[1], span * standard.rounding)
        if way == "eigh" or is_symmetric:
            return bound
        needed = is_imaginary | (not hermitian)
        measure = partial(expm.measured_error, standard.matrix, first, elapsed, states, is_imaginary)
        return when_any(
            needed,
            lambda bound: jnp.where(needed, measure() + span * standard.offset, bound),
            varying_like(bound, states),
        )

    groups = _in_groups(times, observer, H.size)
    if len(groups) == 1:
        outputs, grown, rounding = observed(groups[0])
    else:
        outputs, grown, rounding = lax.map(jax.checkpoint(observed, prevent_cse=False), groups)
        outputs = jax.tree.map(lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[: times.size], outputs)
        grown, rounding = grown.max(axis=0), rounding.max(axis=0)
    standard, span = lax.stop_gradient((standard, jnp.abs(times - start).max().astype(real)))
    defect = span * jnp.where(drops_skew, standard.skew, 0) + (grown if hermitian else 0 * grown)
    return standard.outcome(outputs, span, rounding, defect, precision)
