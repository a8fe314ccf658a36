"""Where the host meets JAX's traces: telling what is concrete, leaving a trace, and steering derivatives."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")
R = TypeVar("R")

AnyArray: TypeAlias = np.ndarray | jax.Array
"""NumPy's wherever the values are known on the host, and otherwise JAX's."""

Scalar: TypeAlias = np.number | AnyArray

Tangents: TypeAlias = dict[int, jax.Array]
"""Tangents or cotangents of some leaves of a pytree, by their indices among its leaves."""


@contextmanager
def outside_trace() -> Iterator[None]:
    """A context in which concrete arguments give concrete results, even under a caller's `jit` or `shard_map`."""
    in_shard = jax.sharding.get_abstract_mesh().manual_axes
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())) if in_shard else nullcontext()
    # The stable `ensure_compile_time_eval` would also fold the constants of each program that is traced inside it.
    with jax.core.eval_context(), no_mesh:
        yield


def _trace_state() -> object:
    return jax.extend.core.get_opaque_trace_state()  # no stable call tells whether a trace is running


with outside_trace():
    _NOT_TRACING = _trace_state()


def is_tracing() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is running the caller."""
    return _trace_state() != _NOT_TRACING


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)  # the class has no stable name


def is_traced(*values: object) -> bool:
    return any(map(is_tracer, jax.tree.leaves(values)))


def is_known(*values: Any) -> bool:
    """Whether the host can read all of these: they are not traced, and no part is with another process."""
    arrays = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array))
    return all(not is_tracer(array) and (array.is_fully_addressable or array.is_fully_replicated) for array in arrays)


def is_placed(value: Any) -> bool:
    """Whether this is a concrete array that is committed to its devices."""
    return isinstance(value, jax.Array) and not is_tracer(value) and value.committed


def nans_unwatched() -> AbstractContextManager[Any]:
    """A context for work in which NaN is padding, or a signal that the caller reads."""
    return jax.debug_nans(False) if jax.debug_nans.value else nullcontext()


def namespace(*values: Any) -> ModuleType:
    """NumPy, which compiles nothing, unless one of the values is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def detached(tree: T) -> T:
    """`lax.stop_gradient`, which leaves NumPy's arrays as they are."""
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


@dataclass_transform(eq_default=False, frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are the leaves of a pytree, but for those that are `static`."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def static(default: Any = None) -> Any:
    """A field of a registered dataclass that belongs to its structure."""
    return field(default=default, metadata={"static": True})


def with_leaves(tree: T, new: dict[int, Any]) -> T:
    """`tree`, with the leaves at some indices replaced. So a transformation can be shown only those."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def inexact_leaves(tree: object) -> Tangents:
    """Those that can have a derivative, by their indices."""
    leaves = enumerate(jax.tree.leaves(tree))
    return {index: leaf for index, leaf in leaves if jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.inexact)}


def perturbed(tangent: object) -> Tangents:
    """The parts of a tangent, in a rule with symbolic zeros, that are not known to be 0."""
    return {index: leaf for index, leaf in inexact_leaves(tangent).items() if not isinstance(leaf, SymbolicZero)}


def tangent_of(tree: T, changes: Tangents) -> T:
    """For a rule with symbolic zeros to return. It is 0 but for these changes."""
    return with_leaves(jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree), changes)


def derivative_along(function: Callable[[T], R], tree: T, changes: Tangents) -> tuple[R, R]:
    """`jax.jvp`, which is shown only the leaves that change. So it spends nothing on the others."""
    leaves = jax.tree.leaves(tree)
    moving = {index: leaves[index] for index in changes}
    return jax.jvp(lambda moved: function(with_leaves(tree, moved)), (moving,), (changes,))


def with_derivatives_of(plain: Callable[..., T], fast: Callable[..., T]) -> Callable[..., T]:
    """`fast`, except that `plain`, which gives the same values, takes its place under differentiation."""

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        return derivative_along(lambda arguments: plain(*arguments), primals, perturbed(tangents))

    function = jax.custom_jvp(fast)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def mapped_leaves(tree: object, mapped: object) -> Tangents:
    """Return the leaves that a rule for `vmap` is told are batched, by their indices."""
    flags = jax.tree.leaves(mapped)
    return {index: leaf for index, leaf in enumerate(jax.tree.leaves(tree)) if flags[index]}


def unless_traced(*values: object) -> AbstractContextManager[None]:
    """Return `outside_trace` if these are all concrete, and otherwise a context that changes nothing."""
    return nullcontext() if is_traced(values) else outside_trace()
