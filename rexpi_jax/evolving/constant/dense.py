"""Evolve with H as a dense matrix: by `eigh` if it is Hermitian, and otherwise by `expm`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.dense import Eigensystem, eigensystem
from ...operators.abstract import Matrix, norms_of_each
from ...operators.dense import matrix_product
from ...propagation.phases import phase_factor
from ...runtime import costs
from ...runtime.arrays import eps_of, xp
from ...runtime.batches import scan_by_blocks
from ...runtime.loops import when_any
from ...runtime.meshes import eagerly, varying_like
from ...runtime.primitives import stored
from ...runtime.programs import program
from ...runtime.tracing import AnyArray, detached, is_placed, is_traced, namespace
from ..growth import cause_of, growth
from ..limits import require_feasible, require_memory
from ..method import Outcome, Run
from ..observers import Observer, States
from ..request import Request
from . import eigh, expm
from .standard_form import StandardForm

_LARGEST_EXPONENTIAL = 1024
_SQUARINGS = 12  # in a usual run

StatesAt = Callable[[AnyArray, AnyArray], tuple[Array, AnyArray, AnyArray]]
"""From v and the elapsed times: the states, their rounding, and their error from what H lacks of being Hermitian."""


def seconds_of_eigh(request: Request) -> float:
    H, outputs = request.constant, request.timeline.times.size * request.block.shape[1]
    work = H.size * (H.size + outputs) * (costs.DENSE_ENTRY + costs.CUBE * H.size) * (1 if H.is_real else 3)
    return request.machine.seconds(work, kernels=7 * H.size)


def seconds_of_expm(request: Request) -> float:
    H, outputs = request.constant, request.timeline.times.size * request.block.shape[1]
    if not H.has_product or H.size > _LARGEST_EXPONENTIAL or request.output_bytes > 2**30:
        return math.inf
    product = request.machine.seconds(0, dense=5 * costs.CALL + 2.5 * costs.CUBE * H.size**3, kernels=4, waits=0.5)
    return product * (expm.TAYLOR_TERMS + _SQUARINGS * (1 + outputs / H.size))


def standard_form(request: Request) -> StandardForm:
    H = request.constant
    require_memory(request, 5 * H.size**2 * request.v.dtype.itemsize / (1 + H.is_real))
    return eagerly(StandardForm.of if isinstance(H, Matrix) and not is_traced(H) else _form_on_device, H)


_form_on_device = program(StandardForm.of)


def by_eigh(request: Request, form: StandardForm) -> Run:
    require_feasible(request, seconds_of_eigh(request), form.radius * np.nan_to_num(request.timeline.span) * 4)
    v, (start, times, _), observer = request.block, request.timeline, request.observer
    is_on_host = request.machine.is_host and not is_placed(v) and jax.sharding.get_abstract_mesh().empty
    if not is_on_host or namespace(form, start, times) is not np or not isinstance(observer, States):
        return Run(
            "eigh", partial(_by_eigh, form, None, v, start, request.padded_times(16), observer, request.precision)
        )

    def by_numpy() -> Outcome:
        """NumPy has the same LAPACK, and compiles nothing. Its modes can act on a traced v too."""
        energies, modes = np.linalg.eigh(np.nan_to_num(form.hermitian_part))
        system = Eigensystem(energies, modes, modes.conj().T)
        with np.errstate(over="ignore", invalid="ignore"):
            return _by_eigh.__wrapped__(form, system, v, start, times, observer, request.precision)  # type: ignore[attr-defined]

    return Run("eigh", by_numpy)


def by_expm(request: Request, form: StandardForm) -> Run:
    given = request.block, request.timeline.start, request.padded_times(16), request.observer, request.precision
    return Run("expm", partial(_by_expm, request.settings.hermitian, form, request.is_imaginary, *given))


@jax.jit
def _by_eigh(form: StandardForm, system: Eigensystem | None, v: AnyArray, *others: Any) -> Outcome:
    known = system or eigensystem(lax.stop_gradient(form.hermitian_part))

    def states_at(v: Any, elapsed: Any) -> tuple[Array, AnyArray, AnyArray]:
        states = eigh.combined(system, v, elapsed) if system else eigh.states_at(form.hermitian_part, v, elapsed, known)
        rounding = (2 * eps_of(v) * xp.abs(known.values).max()).clip(form.rounding)
        span = abs(elapsed).max()
        return states, span * rounding, span * form.skew + 0 * abs(v).max(axis=0)

    return _outcome(states_at, form, v, *others)


@partial(jax.jit, static_argnums=0)
def _by_expm(hermitian: bool, form: StandardForm, is_imaginary: Array | None, v: Array, *others: Any) -> Outcome:
    # A real matrix has no loss, so it must be symmetric unless the user allows any.
    is_symmetric = hermitian and form.matrix.dtype.kind != "c"

    def states_at(v: Any, elapsed: Any) -> tuple[Array, AnyArray, AnyArray]:
        states = expm.states_at(form.hermitian_part if is_symmetric else form.matrix, v, elapsed)
        run = lax.stop_gradient((form.matrix, v, elapsed, states))
        span, grown = abs(run[2]).max(), growth(norms_of_each(v[None]), norms_of_each(states)).max(axis=0)
        rounding = varying_like(jnp.full_like(grown, span * form.rounding), states)
        if is_imaginary is not None or not hermitian:  # errors may then grow beside the state
            imaginary = jnp.bool(False) if is_imaginary is None else is_imaginary
            measured, needed = partial(expm.measured_error, *run, imaginary), imaginary | (not hermitian)
            rounding = when_any(
                needed, lambda bound: jnp.where(needed, measured() + span * form.offset, bound), rounding
            )
        return states, rounding, (span * form.skew if is_symmetric else 0) + (grown if hermitian else 0 * grown)

    return _outcome(states_at, form, v, *others)


def _outcome(
    states_at: StatesAt,
    form: StandardForm,
    v: AnyArray,
    start: AnyArray,
    times: AnyArray,
    observer: Observer,
    precision: float,
) -> Outcome:
    real = v.real.dtype

    def observed(_: None, times: Any) -> tuple[None, Any]:
        states, *errors = states_at(matrix_product(form.bases[0], v) if form.bases else v, (times - start).astype(real))
        states = matrix_product(form.bases[1], states) if form.bases else states
        phases = stored(phase_factor(form.centre.astype(times.dtype), times, start).astype(v.dtype))
        errors = [xp.broadcast_to(error, states.shape[::2]) for error in detached(errors)]
        return None, (observer.at_each(times.astype(real), states * phases[:, None, None]), errors)

    # Only a few times the matrix's own memory is ever in states that will not be kept.
    width = times.size if isinstance(observer, States) else max(256, 4 * len(v))
    outputs, errors = scan_by_blocks(observed, None, times, width)
    rounding, defect = (error.max(axis=0) for error in errors)
    # Entries that were computed are Hermitian only to their own rounding, which is no fault.
    radians = (form.radius + xp.abs(form.centre)) * detached(xp.abs(times - start).max()).astype(real)
    error = rounding + 8 * eps_of(real) + defect
    return Outcome(outputs, error, cause_of(defect, 200 * precision * (1 + radians)))
