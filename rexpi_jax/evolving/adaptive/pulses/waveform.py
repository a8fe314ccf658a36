"""H(t) as the search for pulses and pieces sees it: one signal over the run, with its derivative if there is one."""

from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from ....operators.signal import AmplitudeSignal, Signal
from ....runtime.arrays import eps_of, finite_or_zero, irregular
from ....runtime.loops import combined_if_shared
from ....runtime.tracing import Scalar, Tangents, derivative_along, pytree, static
from ...method import DERIVATIVE_SLACK
from ..ivp import InitialValueProblem

_CELLS, _CELLS_OF_LARGE_FUNCTION, _SMALL_FUNCTION = 2**14, 2**11, 16


@pytree
class Waveform:
    """It holds no state and no constant matrix, so a batch that varies only in those is scanned once."""

    signal: Signal
    changes: Tangents | None  # of the signal, along the direction of a derivative
    first: Array
    last: Array
    breaks: Array | None
    tol: Scalar
    cells: int = static()  # of the scan's first grid

    @classmethod
    def of(cls, ivp: InitialValueProblem) -> Self | None:
        """None if H is constant, or a known polynomial between its breaks."""
        if (signal := ivp.H.signal(ivp.v)) is None:
            return None
        weights, changes = [signal.weights], None
        if ivp.direction is not None:
            of_H = {id(leaf): ivp.direction.H.get(index) for index, leaf in enumerate(jax.tree.leaves(ivp.H))}
            found = enumerate(of_H.get(id(leaf)) for leaf in jax.tree.leaves(signal.function))
            changes = {index: change for index, change in found if change is not None}
            weights.append(derivative_along(lambda H: cast(Signal, H.signal(ivp.v)).weights, ivp.H, ivp.direction.H)[1])
        if isinstance(signal, AmplitudeSignal):
            weights = [combined_if_shared(_for_all_members, part, signal.function, ivp.ends) for part in weights]
        if changes is not None:
            changes[len(jax.tree.leaves(signal.function))] = weights[1]
        signal = replace(signal, weights=weights[0])  # type: ignore[type-var]
        return cls(signal, changes, *ivp.ends, ivp.breaks, ivp.limits.tol, cell_count(ivp))

    @property
    def eps(self) -> float:
        return eps_of(self.first)

    def change(self, times: Array) -> tuple[Array, Array, Array]:
        """The signal, the size of its terms, and its derivative."""
        assert self.changes is not None
        (values, sizes), (changes, _) = derivative_along(lambda signal: signal(times), self.signal, self.changes)
        return values, sizes, changes

    def at(self, times: Array, change_area: Array) -> tuple[Array, Array]:
        """The signal and the size of its terms. A derivative with this area under its modulus is mixed in."""
        if self.changes is None:
            return self.signal(times)
        values, sizes, changes = self.change(times)
        weight = 1 / (DERIVATIVE_SLACK * jnp.where(change_area > 0, jnp.maximum(change_area, 1e-30), 1))
        return values + weight * changes, sizes + weight * abs(changes)


def _for_all_members(weights: Array) -> Array:
    """The largest of each. Irregular factors keep terms of opposite signs from cancelling."""
    parts = (finite_or_zero(abs(part)).max(axis=0, initial=0) for part in (weights.real, weights.imag))
    return jax.lax.complex(*(part * (1.5 + irregular(part) / 2) for part in parts))


def cell_count(ivp: InitialValueProblem) -> int:
    return _CELLS if ivp.H.matrices or len(ivp.v) <= _SMALL_FUNCTION else _CELLS_OF_LARGE_FUNCTION


def cell_length(first: Array, last: Array, cells: int) -> Array:
    """With a fraction of a cell, the grid is out of step with any train whose period divides the run."""
    return (last - first) / (cells - 0.381966)
