"""What is kept of a state at an output time: all of it, expectation values, or what a user's function makes of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.annotations import ConstantH
from ..inputs.convert import as_operator
from ..inputs.driven import is_time_dependent
from ..operators.abstract import AbstractOperator
from ..operators.layouts import for_products
from ..operators.sums import require_products
from ..runtime.closures import Closure, capture
from ..runtime.forms import with_rows, with_rows_added
from ..runtime.meshes import example_like
from ..runtime.tracing import AnyArray, pytree, static

Observe: TypeAlias = Callable[[Array, Array], Any] | Sequence[ConstantH] | None


class Observer:
    """As a pytree. It takes a block, and gives its result the shape that suits the user's v."""

    shape: tuple[int, ...]  # of v

    def __call__(self, t: Array, block: Array) -> Any:
        raise NotImplementedError

    def for_shape(self, shape: tuple[int, ...]) -> Self:
        """For another v, as when a plan is run."""
        return replace(self, shape=shape)  # type: ignore[type-var]

    def counting_from(self, origin: np.floating) -> Self:
        """For a run whose times are counted from this one."""
        return self

    def at_each(self, times: Array, blocks: Array) -> Any:
        return jax.vmap(self)(times, blocks)

    def blank(self, count: int, t: Array, block: Array) -> Any:
        """Zeros for this many results, which are sharded like one."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(jnp.zeros_like(leaf), (count, *leaf.shape)), self(t, block))


@pytree
class States(Observer):
    shape: tuple[int, ...] = static()

    def __call__(self, t: Array, block: Array) -> Array:
        return block.reshape(self.shape)

    def at_each(self, times: Array, blocks: Array) -> Array:
        return blocks.reshape(len(blocks), *self.shape)  # which NumPy can do too


@pytree
class Expectations(Observer):
    """v† A v for each matrix A and each column v."""

    matrices: list[AbstractOperator]
    shape: tuple[int, ...] = static()

    def __call__(self, t: Array, block: Array) -> Array:
        values = [(block.conj() * matrix.product(block)).sum(axis=0) for matrix in self.matrices]
        return jnp.array(values, block.dtype).reshape(len(values), *self.shape[1:])


@pytree
class Observation(Observer):
    function: Closure
    origin: np.floating
    shape: tuple[int, ...] = static()

    def for_shape(self, shape: tuple[int, ...]) -> Self:
        if shape != self.shape:
            raise ValueError(
                f"The plan's observe takes a v of shape {self.shape}, not {shape}. Plan again, or use jax.vmap."
            )
        return self

    def counting_from(self, origin: np.floating) -> Self:
        return replace(self, origin=origin)

    def __call__(self, t: Array, block: Array) -> Any:
        return self.function(self.origin + t, block.reshape(self.shape))


def as_observer(observe: Observe, v: AnyArray, dtype: np.dtype) -> Observer:
    if observe is None:
        return States(v.shape)
    if isinstance(observe, list | tuple):
        matrices = [as_operator(matrix, v, dtype, f"observe[{k}]") for k, matrix in enumerate(observe)]
        require_products(matrices)
        return Expectations(for_products(matrices), v.shape)
    if not callable(observe) or not is_time_dependent(observe):
        raise TypeError(
            f"observe must be a function of (t, state) or a list of matrices, not a {type(observe).__name__}. "
            "For one matrix A, pass [A]."
        )

    def as_arrays(t: Array, state: Array) -> Any:
        return jax.tree.map(jnp.asarray, observe(t, state))

    remedy = (
        "observe. Write it with jax.numpy in place of NumPy or SciPy. "
        "For expectation values, pass the list of their matrices."
    )
    function = capture(as_arrays, jax.ShapeDtypeStruct((), dtype), example_like(v, v.ndim), remedy=remedy)
    return Observation(function, dtype.type(0), v.shape)


def written(outputs: Any, slots: AnyArray, observed: Any, overwrites: bool = False) -> Any:
    """By default into rows that are still 0. Unlike setting, adding is linear, so a gradient keeps no copies."""

    def write(rows: Array, new: Array) -> Array:
        return (with_rows if overwrites or rows.dtype == bool else with_rows_added)(rows, slots, new)

    return jax.tree.map(write, outputs, observed)
