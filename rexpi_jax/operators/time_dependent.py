"""An H that depends on time: constant matrices with amplitudes, or any function of t."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.closures import Closure
from ..runtime.loops import row_of
from ..runtime.tracing import AnyArray, pytree, static
from .abstract import AbstractOperator
from .blocks import chirp, in_dtype_of, multiplied
from .layouts import for_products
from .matrix_free import MatrixFree
from .pencil import with_mass
from .signal import AmplitudeSignal, MatrixSignal, Signal, times_at_once
from .sums import weighted_sum


class Layout(NamedTuple):
    """How the terms of H are stored and added up."""

    lay_out: Callable[[Sequence[AbstractOperator]], list[AbstractOperator] | None] = for_products
    adds_entries: bool = False
    mass_solver: Any = None


@dataclass(frozen=True, eq=False)
class Generator:
    """H(t) less a `centre`, with its mass, as a pytree.

    A step first takes `samples` at all its nodes, and then forms `mean`s of them.
    """

    matrices: list[AbstractOperator]  # none for a function that returns H
    of_time: Closure | None  # the user's function of t, if there is one
    mass: AbstractOperator | None
    centre: Array | None = None
    layout: Layout = static(Layout())
    orders: tuple[int | None, ...] = static(())  # of each part that depends on t, if it is a polynomial between breaks

    @property
    def is_constant(self) -> bool:
        return self.of_time is None

    @property
    def has_product(self) -> bool:
        return all(matrix.has_product for matrix in self.matrices[:1])

    @property
    def is_centred_exactly(self) -> bool:
        """Whether `about` changes stored entries, so that a large centre leaves no rounding in each product."""
        return False

    @property
    def is_sum_of_stored_terms(self) -> bool:
        """With no mass. JAX is then sure to be able to transpose its products."""
        return False

    def about(self, centre: Array) -> Self:
        return replace(self, centre=centre)

    def samples(self, times: Array) -> Array:
        """What `mean` needs to know of H at each time, with the shape of the times in front."""
        raise NotImplementedError

    def stored_samples(self, times: Array) -> Any:
        """Return samples for many means. Those of a function are its matrices, so that it is called once for each."""
        return self.samples(times)

    def mean(self, samples: Any, weights: AnyArray, scale: Array) -> AbstractOperator:
        """scale · Σ weight · (H(time) - centre), for weights that add up to 1."""
        return self.combination(*self._terms(samples, weights, scale), scale, self.layout.adds_entries)

    def combination(
        self, terms: list[AbstractOperator], weights: Array, scale: Array, adds_entries: bool
    ) -> AbstractOperator:
        """Return Σ weight · term - scale · centre, with the mass."""
        H = with_mass(weighted_sum(terms, weights, adds_entries), self.mass, scale.dtype, self.layout.mass_solver)
        return H if self.centre is None else H.shifted(multiplied(scale, self.centre))

    def at(self, t: Array) -> AbstractOperator:
        """Return H(t) - centre."""
        one = jnp.ones(1, t.dtype)
        return self.mean(self.samples(t[None]), one, one[0])

    def _terms(self, samples: Any, weights: AnyArray, scale: Array) -> tuple[list[AbstractOperator], Array]:
        raise NotImplementedError

    def signal(self, v: Array) -> Signal | None:
        """For states like the block v. It is None if H has no part that needs a scan."""
        raise NotImplementedError

    def entry(self, left: Array, right: Array, times: Array) -> Array:
        """For each time, left† H right."""
        raise NotImplementedError

    def probes(self, v: Array) -> Array:
        """Two columns whose entries have one modulus, so that a change in a single entry of H shows in full."""
        left, right = (chirp(len(v), v.dtype, rate)[:, None] + jnp.zeros_like(v[:, :1]) for rate in (0.7391, 1.9276))
        if self.mass is not None:
            left = left / in_dtype_of(jnp.abs((right.conj() * self.mass.product(right)).mean()), left)
        return jnp.stack([left, right])


@pytree
class Terms(Generator):
    """The first matrix, plus the others times their amplitudes."""

    @property
    def has_complex_amplitudes(self) -> bool:
        return self.of_time is not None and self.of_time.program.jaxpr.outvars[0].aval.dtype.kind == "c"  # type: ignore[attr-defined]

    @property
    def is_centred_exactly(self) -> bool:
        return self.mass is None and self.matrices[0].is_shifted_exactly

    @property
    def is_sum_of_stored_terms(self) -> bool:
        return self.mass is None and not any(isinstance(matrix, MatrixFree) for matrix in self.matrices)

    def about(self, centre: Array) -> Self:
        if self.mass is not None:
            return replace(self, centre=centre)
        return replace(self, matrices=[self.matrices[0].shifted(centre), *self.matrices[1:]])

    def samples(self, times: Array) -> Array:
        if self.of_time is None:
            return jnp.zeros((*times.shape, 0), times.dtype)
        return self.of_time.at_each(times.ravel()).reshape(*times.shape, -1)

    def _terms(self, samples: Any, weights: AnyArray, scale: Array) -> tuple[list[AbstractOperator], Array]:
        means = (in_dtype_of(weights, samples)[:, None] * samples).sum(axis=0)
        return self.matrices, in_dtype_of(scale, means) * jnp.pad(means, (1, 0), constant_values=1)

    def signal(self, v: Array) -> Signal | None:
        indices = tuple(index for index, order in enumerate(self.orders) if order is None)
        if self.of_time is None or not indices:
            return None
        weights = _entries([self.matrices[1 + index] for index in indices], *self.probes(v))
        return AmplitudeSignal(self.of_time, weights, indices)

    def entry(self, left: Array, right: Array, times: Array) -> Array:
        entries = _entries(self.matrices, left, right)
        return entries[0] + (in_dtype_of(self.samples(times), entries) * entries[None, 1:]).sum(axis=1)


@pytree
class Function(Generator):
    """A function that returns H."""

    of_time: Closure

    def samples(self, times: Array) -> Array:
        return times

    def stored_samples(self, times: Array) -> Any:
        if not self.layout.adds_entries:  # a stack of matrix-free ones would copy all that they close over
            return times
        stack = lax.map(self._laid_out_at, times.ravel())
        return jax.tree.map(lambda leaf: leaf.reshape(times.shape + leaf.shape[1:]), stack)

    def _laid_out_at(self, t: Array) -> AbstractOperator:
        if (terms := self.layout.lay_out([self.of_time(t)])) is None:
            raise TypeError("H(t) returns another kind of matrix than this plan was made for. Plan again on this H.")
        return terms[0]

    def _terms(self, samples: Any, weights: AnyArray, scale: Array) -> tuple[list[AbstractOperator], Array]:
        rows = [row_of(samples, k) for k in range(len(weights))]
        return rows if isinstance(samples, AbstractOperator) else [*map(self._laid_out_at, rows)], scale * weights

    def signal(self, v: Array) -> Signal:
        return MatrixSignal(self.of_time, self.probes(v))

    def entry(self, left: Array, right: Array, times: Array) -> Array:
        @jax.checkpoint  # reverse mode would otherwise keep a matrix for each time
        def at(t: Array) -> Array:
            return (left.conj() * self.of_time(t).product(right)).sum()

        return lax.map(at, times, batch_size=times_at_once(len(left)))


def _entries(matrices: Sequence[AbstractOperator], left: Array, right: Array) -> Array:
    return jnp.stack([(left.conj() * matrix.product(right)).sum() for matrix in matrices])
