"""Which correction each strategy applies after a pass."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from ..kernels.arrays import only_if, outer_neighbour, padded, position
from ..kernels.corrections import brasil_correction, franke_correction, maehly_correction, newton_correction
from ..kernels.extrema import Peaks, chord
from ..kernels.interpolation import Interpolant

STRATEGIES = ("newton", "combined", "maehly", "brasil", "franke")


class Correction(IntEnum):
    """The correction that followed a pass."""

    NONE = 0
    NEWTON = 1
    MAEHLY = 2
    MAEHLY_BILINEAR = 3
    BRASIL = 4
    FRANKE = 5


def choose_correction(strategy: str, resolved: Array, delta: Array) -> Array:
    """Section 4.1.6 of the paper: BRASIL until the peaks are resolved and alternate."""
    maehly = jnp.where(delta < 0.1, Correction.MAEHLY, Correction.MAEHLY_BILINEAR)
    choices = {
        "newton": jnp.where(resolved, Correction.NEWTON, Correction.BRASIL),
        "combined": jnp.where(resolved, maehly, Correction.BRASIL),
        "maehly": maehly,
        "brasil": jnp.full_like(maehly, Correction.BRASIL),
        "franke": jnp.full_like(maehly, Correction.FRANKE),
    }
    return choices[strategy].astype(jnp.int32)


def corrected(strategy: str, correction: Array, r: Interpolant, nodes: Array, peaks: Peaks) -> tuple[Array, Array]:
    """The corrected nodes, and the extrema carried along at the same places within their gaps."""
    degree, moved = r.degree, nodes
    if strategy == "newton":
        moved = newton_correction(r, nodes, peaks)
    elif strategy == "franke":
        moved = franke_correction(degree, nodes, peaks.extrema, chord(peaks.height))
    elif strategy != "brasil":
        bilinear = correction == Correction.MAEHLY_BILINEAR
        moved = maehly_correction(degree, nodes, peaks.extrema, chord(peaks.height), bilinear)
    moved = only_if(
        correction == Correction.BRASIL, lambda: brasil_correction(degree, nodes, chord(peaks.height)), moved
    )

    place = (peaks.extrema - nodes) / (outer_neighbour(nodes, 1) - nodes)
    carried = moved + place * (outer_neighbour(moved, 1) - moved)
    return moved, padded(jnp.where(position(nodes) == 0, 1, carried), degree)
