"""An H that depends on time: constant matrices with amplitudes, or any function of t."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.closures import Closure
from ..runtime.tracing import AnyArray, static
from .kind import Kind, chirp, column_norms, in_dtype_of
from .matrix_free import MatrixFree, Scaled
from .pencil import with_mass
from .sums import Layout, SumOfProducts, laid_out, weighted_sum

_BATCHED_SIZE = 64  # a function of t that returns a matrix up to this size is sampled at several times at once


class Generator:
    """H(t) less a `centre`, with its mass, as a pytree.

    A step first takes `samples` at all its nodes, and then forms `mean`s of them. A `signal` is one number that follows
    H(t) at little cost, to look for pulses in.
    """

    mass: Kind | None
    centre: Array | None
    layout: Layout

    @property
    def of_time(self) -> Closure | None:
        """The user's function of t, if there is one."""
        raise NotImplementedError

    @property
    def is_constant(self) -> bool:
        return self.of_time is None

    @property
    def has_product(self) -> bool:
        return True

    @property
    def is_centred_exactly(self) -> bool:
        """Whether `about` changes stored entries, so that a large centre leaves no rounding in each product."""
        return False

    @property
    def has_large_stored_terms(self) -> bool:
        """Whether products are the work of a step, and JAX is sure to be able to transpose them."""
        return False

    def in_layout(self, layout: Layout, mass_layout: Layout) -> Self:
        """Laid out for solves or products. For solves, the mass must have the same layout."""
        mass = None if self.mass is None else laid_out([self.mass], mass_layout)[0]
        return replace(self, layout=layout, mass=mass)  # type: ignore[type-var]

    def about(self, centre: Array) -> Self:
        return replace(self, centre=centre)  # type: ignore[type-var]

    def samples(self, times: Array) -> Array:
        """What `mean` needs to know of H at each time, with the shape of the times in front."""
        raise NotImplementedError

    def mean(self, samples: Array, weights: AnyArray, scale: Array) -> Kind:
        """scale · Σ weight · (H(time) - centre), for weights that add up to 1."""
        H = with_mass(self._weighted(samples, weights, scale), self.mass, scale.dtype)
        return H if self.centre is None else H.shifted(scale * self.centre)

    def _weighted(self, samples: Array, weights: AnyArray, scale: Array) -> Kind:
        raise NotImplementedError

    def _sum(self, matrices: Sequence[Kind], weights: Array) -> Kind:
        if self.layout == "products":
            return SumOfProducts(tuple(matrices), weights, np.zeros((), weights.real.dtype))
        return weighted_sum(matrices, weights)

    def signal_weights(self, v: Array) -> Array:
        """What `signal` needs, for states like the block v."""
        raise NotImplementedError

    def signal(self, signal_weights: Array, times: Array) -> tuple[Array, Array]:
        """For each time, Re left† H right for two fixed vectors, less any constant. And the size of its terms."""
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Terms(Generator):
    """The first matrix, plus the others times their amplitudes."""

    matrices: list[Kind]
    amplitudes: Closure | None
    mass: Kind | None
    centre: Array | None = None
    layout: Layout = static("products")

    @property
    def of_time(self) -> Closure | None:
        return self.amplitudes

    @property
    def has_product(self) -> bool:
        return self.matrices[0].has_product

    @property
    def is_centred_exactly(self) -> bool:
        return self.mass is None and not isinstance(self.matrices[0], MatrixFree)

    @property
    def has_large_stored_terms(self) -> bool:
        is_stored = not any(isinstance(matrix, MatrixFree) for matrix in self.matrices)
        return is_stored and self.mass is None and self.layout == "products"

    def in_layout(self, layout: Layout, mass_layout: Layout) -> Self:
        if self.mass is None or layout != mass_layout:
            return replace(Generator.in_layout(self, layout, mass_layout), matrices=laid_out(self.matrices, layout))
        *matrices, mass = laid_out([*self.matrices, self.mass], layout)
        return replace(self, matrices=matrices, mass=mass, layout=layout)

    def about(self, centre: Array) -> Self:
        if self.mass is not None:
            return replace(self, centre=centre)
        return replace(self, matrices=[self.matrices[0].shifted(centre), *self.matrices[1:]])

    def samples(self, times: Array) -> Array:
        if self.amplitudes is None:
            return jnp.zeros((*times.shape, 0), times.dtype)
        return jax.vmap(self.amplitudes)(times.ravel()).reshape(*times.shape, -1)

    def _weighted(self, samples: Array, weights: AnyArray, scale: Array) -> Kind:
        if self.layout == "own":
            return Scaled(self.matrices[0], scale)
        means = (in_dtype_of(weights, samples)[:, None] * samples).sum(axis=0)
        return self._sum(self.matrices, in_dtype_of(scale, means) * jnp.pad(means, (1, 0), constant_values=1))

    def signal_weights(self, v: Array) -> Array:
        return _entries(self.matrices[1:], *self.probes(v))

    def signal(self, signal_weights: Array, times: Array) -> tuple[Array, Array]:
        samples = self.samples(times)
        terms = (
            samples * signal_weights.real[None] if samples.dtype.kind != "c" else (samples * signal_weights[None]).real
        )
        return terms.sum(axis=1), lax.stop_gradient(abs(samples) * abs(signal_weights)[None]).sum(axis=1)

    def entry(self, left: Array, right: Array, times: Array) -> Array:
        entries = _entries(self.matrices, left, right)
        return entries[0] + (in_dtype_of(self.samples(times), entries) * entries[None, 1:]).sum(axis=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Function(Generator):
    function: Closure
    mass: Kind | None
    centre: Array | None = None
    layout: Layout = static("products")

    @property
    def of_time(self) -> Closure:
        return self.function

    def samples(self, times: Array) -> Array:
        return times

    def _weighted(self, samples: Array, weights: AnyArray, scale: Array) -> Kind:
        return self._sum(laid_out([self.function(t) for t in samples], self.layout), scale * weights)

    def signal_weights(self, v: Array) -> Array:
        return self.probes(v)

    def signal(self, signal_weights: Array, times: Array) -> tuple[Array, Array]:
        left, right = signal_weights

        def at(t: Array) -> tuple[Array, Array]:
            terms = (left.conj() * self.function(t).product(right)).real
            return terms.sum(), column_norms(lax.stop_gradient(terms), None)[0]

        return lax.map(at, times, batch_size=8 if len(left) <= _BATCHED_SIZE else None)

    def entry(self, left: Array, right: Array, times: Array) -> Array:
        @jax.checkpoint  # reverse mode would otherwise keep a matrix for each time
        def at(t: Array) -> Array:
            return (left.conj() * self.function(t).product(right)).sum()

        return lax.map(at, times, batch_size=8 if len(left) <= _BATCHED_SIZE else None)


def _entries(matrices: Sequence[Kind], left: Array, right: Array) -> Array:
    return jnp.stack([(left.conj() * matrix.product(right)).sum() for matrix in matrices])
