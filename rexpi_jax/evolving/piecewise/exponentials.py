"""exp(-ihH) for many pieces at once. They are on the last axis, since a small product fills no vector register."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.entries import size_of, small_product
from ...operators.blocks import in_dtype_of, multiplied
from ...propagation.phases import phase_factor
from ...runtime.arrays import eps_of
from ...runtime.checkpointed import checkpointed_loop
from ..constant.expm import MOST_SQUARINGS, TICK, less_one
from .slices import Pieces, elapsed

product = partial(small_product, largest_unrolled=8)


class Exponentials(NamedTuple):
    changes: Array  # exp(-ih(H - centre)) - 1
    phases: Array  # of the centres
    angles: Array  # by which the rest can turn
    norms: Array  # of H


def exponentials(terms: list[Array], pieces: Pieces) -> Exponentials:
    """For the first of these complex matrices, plus the others times their amplitudes."""
    (first, *others), (amplitudes, starts, ends) = (term[..., None] for term in terms), pieces
    matrices = sum((multiplied(amplitudes[None, None, :, k], term) for k, term in enumerate(others)), first)
    identity = np.eye(len(first), dtype=first.dtype)[..., None]
    centres = lax.stop_gradient((identity * matrices).real.sum(axis=(0, 1)) / len(first))
    centred = matrices - identity * in_dtype_of(centres, matrices)[None, None]
    exponents = -1j * multiplied(elapsed(starts, ends)[None, None], centred)

    sizes = _sizes(exponents)
    norms = sizes.sum(axis=0).max(axis=0)
    # The decay of a single entry turns no phase.
    angles = (sizes - identity.real * abs(lax.stop_gradient(exponents.real))).sum(axis=0).max(axis=0)
    angles = jnp.where(norms < TICK * 2.0**MOST_SQUARINGS, angles, np.inf)
    # With no digit left the run fails. Its squares must not overflow, or they would spoil the gradient of a batch.
    is_lost = jnp.isfinite(norms) & (angles * eps_of(norms) > 1)
    exponents = jnp.where(is_lost[None, None], 0, exponents)
    largest = jnp.where(jnp.isfinite(norms) & ~is_lost, norms, 0).max()
    count = jnp.clip(jnp.frexp(largest / TICK)[1], 0, MOST_SQUARINGS)
    changes = less_one(multiplied(jnp.ldexp(jnp.ones_like(largest), -count), exponents), product)
    changes = checkpointed_loop(_square, count, changes, None, count, MOST_SQUARINGS)[0]

    phases = phase_factor(centres, ends[:, 0], starts[:, 0])
    if starts.shape[-1] > 1:
        phases *= jnp.exp(-1j * in_dtype_of(centres * (ends[:, 1] - starts[:, 1]), phases))
    return Exponentials(changes, phases, angles, _sizes(matrices).sum(axis=0).max(axis=0))


def _sizes(entries: Array) -> Array:
    return lax.stop_gradient(size_of(entries))


def _square(count: Array, changes: Array, _: None, number: Array) -> tuple[Array, None]:
    """Past its own count, a member of a batch stays as it is."""
    needed = jnp.where(number < count, changes, 0)
    return changes + needed + product(needed, needed), None
