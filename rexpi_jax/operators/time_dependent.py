"""An H that depends on time: constant matrices with amplitudes, or any function of t."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.closures import Closure
from ..runtime.tracing import static
from .kind import Kind, in_dtype_of
from .pencil import with_mass
from .sparse import Sparse
from .sums import Layout, laid_out, weighted_sum


class Generator:
    """H(t), with its mass, as a pytree."""

    mass: Kind | None

    def probe(self, times: Array, left: Array, right: Array) -> Array:
        """For each time, what `_probed` gives, except that its first two entries may leave a constant out."""
        raise NotImplementedError

    def in_layout(self, layout: Layout) -> Self:
        raise NotImplementedError

    def mean(self, times: Array, weights: Array) -> Kind:
        """Σ weight · H(time), for weights that add up to 1. It needs a layout."""
        raise NotImplementedError


def _probed(H: Kind, left: Array, right: Array) -> Array:
    """left† H right, the size of its terms, ‖H right‖, right† H right, and a checksum of the pattern."""
    image = H.product(right)
    size = in_dtype_of(jnp.linalg.norm(image), image)
    indices = [leaf.ravel() for leaf in jax.tree.leaves(H) if leaf.dtype.kind == "i"] if isinstance(H, Sparse) else []
    checksum = sum(
        ((k + 1) * index * jnp.arange(1, index.size + 1, dtype=index.dtype)).sum() % 65521
        for k, index in enumerate(indices)
    )
    return jnp.stack(
        [(left.conj() * image).sum(), size, size, (right.conj() * image).sum(), in_dtype_of(checksum, image)]
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Terms(Generator):
    """The first matrix, plus the others times their amplitudes."""

    matrices: list[Kind]
    amplitudes: Closure | None
    mass: Kind | None

    def _amplitudes_at(self, times: Array) -> Array:
        return jnp.zeros((times.size, 0), times.dtype) if self.amplitudes is None else jax.vmap(self.amplitudes)(times)

    def probe(self, times: Array, left: Array, right: Array) -> Array:
        each = jnp.stack([_probed(matrix, left, right) for matrix in self.matrices])
        amplitudes = in_dtype_of(self._amplitudes_at(times), each)[..., None]
        weights = jnp.where(
            np.array([[[True, False, False, True, False]]]), amplitudes, in_dtype_of(abs(amplitudes), each)
        )
        totals = (weights * each[None, 1:]).sum(axis=1) + each[:1].at[:, :2].set(0)
        return totals.at[:, 4].set(0)

    def in_layout(self, layout: Layout) -> Self:
        if self.mass is None:
            alone = self.amplitudes is None and layout == "products"  # it may have a solve of its own
            return self if alone else replace(self, matrices=laid_out(self.matrices, layout))
        *matrices, mass = laid_out([*self.matrices, self.mass], layout)
        return replace(self, matrices=matrices, mass=mass)

    def mean(self, times: Array, weights: Array) -> Kind:
        if self.amplitudes is None:
            return with_mass(self.matrices[0], self.mass, times.dtype)
        amplitudes = self._amplitudes_at(times)
        means = jnp.pad((in_dtype_of(weights, amplitudes)[:, None] * amplitudes).sum(axis=0), (1, 0), constant_values=1)
        return with_mass(weighted_sum(self.matrices, means), self.mass, times.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Function(Generator):
    function: Closure
    mass: Kind | None
    layout: Layout = static("products")

    def probe(self, times: Array, left: Array, right: Array) -> Array:
        return lax.map(lambda t: _probed(self.function(t), left, right), times)

    def in_layout(self, layout: Layout) -> Self:
        return replace(self, layout=layout)

    def mean(self, times: Array, weights: Array) -> Kind:
        samples = [self.function(t) for t in times]
        kinds = laid_out(samples if self.mass is None else [*samples, self.mass], self.layout)
        return with_mass(weighted_sum(kinds[: times.size], weights), self.mass and kinds[-1], times.dtype)
