"""Which correction each strategy applies after a pass."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..kernels.arrays import first_of, only_if, outer_neighbour, padded, position
from ..kernels.corrections import brasil_correction, franke_correction, maehly_correction, newton_correction
from ..kernels.extrema import Peaks, chord
from .certificate import Iterate, least_peak
from .problem import Method


class Correction(IntEnum):
    """The correction that followed a pass: the values of `History.correction`.

    They are NONE, NEWTON, MAEHLY, MAEHLY_BILINEAR, BRASIL and FRANKE.

    Examples:
        >>> rx.Correction(int(rx.history(8, 13.99, steps=2).correction[0])).name
        'NEWTON'
    """

    NONE = 0
    NEWTON = 1
    MAEHLY = 2
    MAEHLY_BILINEAR = 3
    BRASIL = 4
    FRANKE = 5


class Pass(NamedTuple):
    """What one pass measured and did."""

    error: Array
    delta: Array
    correction: Array


def correct(method: Method, new: Iterate, peaks: Peaks, wanted: Array) -> tuple[Array, Array, Pass]:
    """The next nodes where they are `wanted`, a guess at their extrema, and a report."""
    delta = 1 - least_peak(peaks, new.r.degree) / new.error
    correction = first_of((~wanted, Correction.NONE), otherwise=_choice(method, new, delta))
    nodes, guess = new.nodes, new.extrema
    if method.corrects:
        nodes, guess = only_if(wanted, lambda: _corrected(method, correction, new, peaks), (nodes, guess))
    return nodes, guess, Pass(new.error, delta, correction)


def _choice(method: Method, new: Iterate, delta: Array) -> Array | Correction:
    """Section 4.1.6 of the paper: BRASIL until the peaks alternate, clear of rounding."""
    unresolved = (method.may_stray & ~(new.lower_bound > new.noise / 16), Correction.BRASIL)
    close = (delta < 0.1, Correction.MAEHLY)
    match method.strategy:
        case "newton":
            return first_of(unresolved, otherwise=Correction.NEWTON)
        case "combined":
            return first_of(unresolved, close, otherwise=Correction.MAEHLY_BILINEAR)
        case "maehly":
            return first_of(close, otherwise=Correction.MAEHLY_BILINEAR)
    return Correction[method.strategy.upper()]


def _corrected(method: Method, correction: Array, new: Iterate, peaks: Peaks) -> tuple[Array, Array]:
    """The corrected nodes, and the extrema carried along at the same places within their gaps."""
    degree, nodes, moved = new.r.degree, new.nodes, new.nodes
    if method.strategy == "newton":
        moved = newton_correction(new.r, nodes, peaks)
    elif method.strategy == "franke":
        moved = franke_correction(degree, nodes, peaks.extrema, chord(peaks.height))
    elif method.strategy != "brasil":
        bilinear = correction == int(Correction.MAEHLY_BILINEAR)
        moved = maehly_correction(degree, nodes, peaks.extrema, chord(peaks.height), bilinear)
    if method.may_stray:
        by_brasil = correction == int(Correction.BRASIL)
        moved = only_if(by_brasil, lambda: brasil_correction(degree, nodes, chord(peaks.height)), moved)

    place = (peaks.extrema - nodes) / (outer_neighbour(nodes, 1) - nodes)
    carried = moved + place * (outer_neighbour(moved, 1) - moved)
    return moved, padded(jnp.where(position(nodes) == 0, 1, carried), degree)
