"""A step by a unitary best approximant, of the length that the search has found."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...propagation.step import Product
from ...propagation.within import least_error, states_within
from ...runtime.loops import most_in_batch
from ...runtime.tracing import AnyArray, namespace, static
from ...shifted.real_skew import RealSkew
from ...shifted.resolvent import Factors, Resolvent
from ..growth import cause_of, growth
from ..result import RunStatus
from .repeating import Steps, Taken
from .search import Found, Search, chosen

_factor = jax.jit(Product.factor)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Rational:
    solves: Resolvent
    search: Search
    found: Found
    degree: int | None = static()  # None if the poles are padded, so that one program serves every degree
    width: int | None = static()
    factors: int = static(0)  # how many dense factorisations to keep
    checks_growth: bool = static(False)  # H could not be checked to be Hermitian or lossy

    @property
    def steps(self) -> Steps:
        """An output within a step magnifies the rounding of that step about three times, and has some of its own."""
        steps = self.found.steps
        if self.width is None:
            return steps
        of_one_step = steps.error / steps.total.astype(steps.error.dtype)
        return steps._replace(error=steps.error + 2 * of_one_step + least_error(steps.error.dtype))

    def step(self, sign: AnyArray) -> "_Step":
        poles = chosen(self.search.approximants.poles, self.found.choice)[0]
        if self.degree is None:
            product = Product(poles[: self.factors or None], self.search.degree, self.steps.length)
        else:
            product = Product(poles[: self.degree], None, self.steps.length)
        solves, length = self.solves.shifted(self.steps.centre), sign * self.steps.length
        factors = _factor(product, solves, length) if self.factors else None
        return _Step(solves, product, length, factors, self.width is not None, self.checks_growth)

    def verdict(self, error: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The steps report only the growth of the norm, which counts if it is more than rounding."""
        excused = 4 * self.search.tol + 100 * self.steps.error
        counted = namespace(error, excused).where(error <= excused, 0, error)
        return counted, cause_of(error, excused, RunStatus.SOLVE_FAILED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Step:
    solves: Resolvent
    product: Product
    length: AnyArray
    factors: Factors
    interpolates: bool = static()
    checks_growth: bool = static()

    def __call__(self, state: Array, parts: Array, has_outputs: Array) -> Taken:
        length = jnp.asarray(self.length)

        def without_outputs() -> tuple[Array, Array]:
            end = self.product.apply(self.solves, length, state, self.factors)
            return end, jnp.broadcast_to(end, (parts.size - 1, *end.shape))

        def with_outputs() -> tuple[Array, Array]:
            found = states_within(self.solves, self.product.shifts(length), state, parts[:-1], self.factors)
            return self.solves.as_real_as(state, found) if isinstance(self.solves, RealSkew) else found

        if not self.interpolates:
            end, states = without_outputs()
        else:
            end, states = lax.cond(most_in_batch(has_outputs), with_outputs, without_outputs)
        if not self.checks_growth:
            return Taken(end, states, 0.0)
        return Taken(end, states, growth(*(self.solves.H.norms(lax.stop_gradient(block)) for block in (state, end))))
