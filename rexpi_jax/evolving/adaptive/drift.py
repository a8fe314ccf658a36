"""Measure how errors grow: for any square H, and in imaginary time, where the state shrinks beside them.

The steps carry two more kinds of column. One holds the errors so far, and each step adds its own to it. The other is
irregular, and the steps must follow it roughly, so that they damp no faint part of the state that should grow. Once the
errors pass `tol`, the run starts again with sharper steps. If they pass it again, it ends as ROUNDING.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...operators.abstract import column_norms
from ...operators.blocks import chirp, in_dtype_of, multiplied, near_unit, unit_scale
from ...operators.spectrum import irregular_column
from ...runtime.arrays import quotient
from ..growth import least_remaining
from ..march import random_phase
from .direction import follows_every_energy
from .ivp import InitialValueProblem
from .step import Errors, Interval, Trial

_FAINT = 2.0**-16  # the size of those columns in a step, so that the mean energy is the state's
_PRODUCT_ROUNDING = 4, 1 / 4  # in eps: of an explicit step, and of one that solves
_MOST_GROWTH = 4  # of the state in one step, whose rounding is taken from its start
_SHARPER = 1e-5  # the aim of the second run, over tol
_ROUGHEST_STEP = 1e-2  # its error over the norm at its own time, so that even a tiny state is followed roughly


class Drift(NamedTuple):
    probes: Array  # the errors of each column of the state, and then any irregular column
    unfollowed: Array  # errors that the probes cannot carry, over the norm at their own time
    worst: Array  # of all errors at any time so far, over the norm that tol is relative to
    is_second_run: Array

    @classmethod
    def first(cls, ivp: InitialValueProblem, is_second_run: Array) -> "Drift":
        irregular = [irregular_column(ivp.v)] if not ivp.hermitian and follows_every_energy(ivp) else []
        zeros = jnp.zeros_like(ivp.v[0].real)
        return cls(jnp.concatenate([jnp.zeros_like(ivp.v), *irregular], axis=1), zeros, zeros, is_second_run)


def probes_with_rounding(
    ivp: InitialValueProblem, drift: Drift, interval: Interval, state: Array, number: Array
) -> Array:
    """The probes, with what the step of this number will round off each entry of the state v: eps (|v| + h |H| |v|)."""
    phases = (chirp(len(state), state.dtype) * random_phase(number, state))[:, None]
    rough = phases * state
    noise = 4 * rough
    if ivp.H.has_product:
        image, mass = interval.middle_of(ivp.H).without_mass.product(rough), ivp.H.mass
        size = 1 if mass is None else quotient(column_norms(rough), column_norms(mass.product(rough)))[None]
        noise += multiplied(_PRODUCT_ROUNDING[ivp.method.solves] * interval.length * size, phases * image)
    return drift.probes + jnp.pad(ivp.eps * noise, ((0, 0), (0, drift.probes.shape[1] - state.shape[1])))


def with_probes(
    ivp: InitialValueProblem, step: Callable[[Array], Trial], tracks: Array, probes: Array
) -> tuple[Trial, Trial]:
    """Take the step on the tracks and the probes together, and give the trial of each. A column may be of any size."""
    columns, padded = tracks.shape[-1], jnp.pad(probes[None], ((0, len(tracks) - 1), (0, 0), (0, 0)))
    factors = in_dtype_of(jnp.concatenate([unit_scale(tracks[0]), _FAINT * unit_scale(probes)], axis=1), tracks)[None]
    trial = step(jnp.concatenate([tracks, padded], axis=2) * factors)
    # A state that may grow back is kept from underflowing to 0, so that its return shows.
    least = jnp.where(_may_vanish(ivp), 0, least_remaining(ivp.v.dtype) * ivp.eps)
    sizes = (1 / factors.real).at[..., :columns].max(least.astype(factors.real.dtype))
    state, differences = multiplied(sizes, trial.state), multiplied(sizes[None], trial.differences)
    return (
        trial._replace(state=state[..., :columns], differences=differences[..., :columns]),
        trial._replace(state=state[0, :, columns:], differences=differences[0, :, :, columns:]),
    )


def _may_vanish(ivp: InitialValueProblem) -> Array:
    """Whether the state may underflow, since it cannot grow back."""
    return ivp.limits.is_imaginary & (ivp.hermitian or ivp.H.is_constant)


def errors_against_tol(ivp: InitialValueProblem, drift: Drift, own: Errors, remaining: Array) -> Errors:
    """From errors over the norm at their own time, those that count against tol."""
    weight = jnp.where(drift.is_second_run | ivp.limits.is_imaginary, 1, remaining)[None]
    return Errors(own.accumulating * weight, own.unresolved * weight)


def step_tolerance(drift: Drift, tol: Array) -> Array:
    return jnp.where(drift.is_second_run, _SHARPER * tol, tol)


def roughness(
    ivp: InitialValueProblem, interval: Interval, own: Errors, probed: Trial, share: Array, growth: Array
) -> Array:
    """The step's error over its limit, in a state that grows by this factor and in the irregular column. 1 passes."""
    of_state = (own.accumulating + _unresolved(ivp, own)).max() / jnp.maximum(_ROUGHEST_STEP, ivp.limits.tol)
    of_state = jnp.maximum(of_state, growth.max() / _MOST_GROWTH)
    if probed.state.shape[1] == ivp.v.shape[1]:
        return of_state
    first, second, norm = (column_norms(x[:, -1:])[0] for x in (*probed.differences, probed.state))
    errors = ivp.method.errors(interval, quotient(first, norm), quotient(second, norm))
    return jnp.stack([of_state, errors.accumulating / share, errors.unresolved / (10 * _ROUGHEST_STEP)]).max()


def _unresolved(ivp: InitialValueProblem, own: Errors) -> Array:
    """A constant H does not mix its modes, so a faint one that no step follows stays faint."""
    return jnp.zeros_like(own.unresolved) if ivp.H.is_constant else own.unresolved


def after_step(
    ivp: InitialValueProblem,
    before: Drift,
    trial: Trial,
    probed: Trial,
    own: Errors,
    norms: Array,
    largest: Array,
) -> Drift:
    """With the error of this step added, along its difference."""
    difference, columns, floor = (
        near_unit(trial.differences[0, 0]),
        ivp.v.shape[1],
        least_remaining(ivp.v.dtype),
    )
    size = quotient(own.accumulating[0] * norms, column_norms(difference, ivp.H.mass))
    errors = probed.state[:, :columns] + multiplied(size[None], difference)
    irregular = near_unit(probed.state[:, columns:])

    # A state that has been so small that its errors underflow has lost all its digits, if it grows back.
    unfollowed = jnp.maximum(before.unfollowed + own.accumulating[1:].sum(axis=0), _unresolved(ivp, own)[0])
    has_underflowed = norms < floor * largest
    unfollowed = jnp.where(has_underflowed & ~_may_vanish(ivp), 1, unfollowed)
    reference = jnp.where(ivp.limits.is_imaginary, jnp.maximum(norms, floor * largest), largest)
    found = quotient(column_norms(errors, ivp.H.mass) + unfollowed * norms, reference)
    return Drift(
        jnp.concatenate([errors, irregular], axis=1), unfollowed, jnp.maximum(before.worst, found), before.is_second_run
    )
