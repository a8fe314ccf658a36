"""Capture a user's function as it is now: its operations, and apart from them the numbers that it read."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from . import jaxprs
from .meshes import first_explicit_mesh, in_types, varying_axes
from .primitives import opaque
from .tracing import AnyArray, T, is_tracing, outside_trace, pytree

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True)
class _Program:
    """A jaxpr that equals every other that is known to compute the same."""

    fingerprint: Hashable
    result: Any  # its pytree structure
    mesh: jax.sharding.AbstractMesh | None  # if it has explicit axes
    jaxpr: jaxprs.Jaxpr = field(compare=False)


@pytree
class Closure:
    """A function with the numbers that it read, as a pytree.

    `jit` knows a function by its identity, so it would miss a changed global and recompile for each new
    lambda. It knows a `Closure` by its operations, and takes the numbers as arguments.
    """

    constants: list[AnyArray]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        return self.run(jaxprs.evaluate, *arguments)

    def run(self, evaluate: Callable[..., list[Array]], *arguments: AnyArray) -> Any:
        """Call it by `evaluate(jaxpr, *inputs)`."""
        jaxpr, inputs = self.program.jaxpr, (*self.constants, *jax.tree.leaves(arguments))
        traced_for = [kind.manual_axis_type.varying for kind in jaxprs.input_types(jaxpr)]
        if any(varying_axes(value) - axes for value, axes in zip(inputs, traced_for, strict=True)):
            jaxpr = jaxprs.varying_everywhere(varying_axes(inputs).union(*traced_for), jaxpr).jaxpr
        results = in_types(partial(evaluate, jaxpr), self.program.mesh, jaxprs.input_types(jaxpr), *inputs)
        return self.program.result.unflatten(results)

    def at_each(self, times: Array) -> Any:
        """For a function of one time. `vmap` would write out a callback once for each of them."""
        return lax.map(self, times) if self.calls_back else jax.vmap(self)(times)

    @property
    def operations(self) -> int:
        return jaxprs.operation_count(self.program.jaxpr)

    @property
    def reads_last_argument(self) -> bool:
        return jaxprs.reads_last_input(self.program.jaxpr)

    @property
    def calls_back(self) -> bool:
        return self._has_operation("callback", "debug_print")

    @property
    def knows_mesh(self) -> bool:
        """Whether it says how its values are sharded, so that it cannot run inside a `shard_map` of ours."""
        return self.program.mesh is not None or self._has_operation("shard", "partition")

    @property
    def has_forward_derivative(self) -> bool:
        return not self._has_operation("custom_vjp", "customvjp")

    def _has_operation(self, *words: str) -> bool:
        return any(word in name for name in map(jaxprs.name_of, jaxprs.equations(self.program.jaxpr)) for word in words)


def closures_in(tree: object) -> list[Closure]:
    return [part for part in jax.tree.leaves(tree, lambda part: isinstance(part, Closure)) if isinstance(part, Closure)]


def for_keeping(tree: T) -> T:
    """Add each closure's custom derivatives to its fingerprint, since what is kept may be differentiated later."""

    def with_rules(leaf: Any) -> Any:
        if not isinstance(leaf, Closure):
            return leaf
        fingerprint: Hashable = object()
        with suppress(Exception):
            fingerprint = leaf.program.fingerprint, jaxprs.fingerprint(leaf.program.jaxpr, with_rules=True)
        return Closure(leaf.constants, replace(leaf.program, fingerprint=fingerprint))

    return jax.tree.map(with_rules, tree, is_leaf=lambda leaf: isinstance(leaf, Closure))


def capture(function: Callable[..., Any], *examples: Any, remedy: str = "") -> Closure:
    """Trace `function` now, for arguments of the shapes and dtypes of `examples`.

    Outside a trace nothing differentiates it, so its custom derivatives do not count. See `for_keeping`.
    The `remedy` names the function, and says what to do if JAX cannot trace it.
    """
    try:
        return _capture(function, examples, comparable=_fingerprints_work())
    except _UNTRACEABLE as error:
        raise TypeError(f"JAX cannot trace {remedy}") from error


def _capture(function: Callable[..., Any], examples: tuple[jax.ShapeDtypeStruct, ...], comparable: bool) -> Closure:
    # JAX would know the function itself from an earlier trace, and miss a changed global.
    with jax.default_matmul_precision("highest"):  # a GPU would round float32 factors to ten bits
        traced, result = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    if any(type(effect).__name__.startswith("Ordered") for effect in traced.effects):
        raise TypeError(
            "A function in H or observe has a callback with ordered=True, but it is called in no fixed order. "
            "Pass ordered=False."
        )
    if any(isinstance(constant, jax.Ref) for constant in traced.consts):
        traced = _with_references_read(traced, examples)
    jaxpr, constants, fingerprint = traced.jaxpr, list(traced.consts), object()
    if comparable:
        # If this fails, the closure equals no other. It then compiles anew, and is still right.
        with suppress(Exception):
            lifted, literals = jaxprs.with_literals_as_inputs(jaxpr)
            fingerprint = is_tracing(), jaxprs.fingerprint(lifted, with_rules=is_tracing())
            jaxpr, constants = lifted, [*literals, *constants]
    constants = [value if isinstance(value, jax.Array) else np.asarray(value) for value in constants]
    mesh = first_explicit_mesh(kind.sharding for kind in jaxprs.input_types(jaxpr))
    return Closure(constants, _Program(fingerprint, jax.tree.structure(result), mesh, jaxpr))


def _with_references_read(traced: Any, examples: tuple[jax.ShapeDtypeStruct, ...]) -> Any:
    """The same function, with private copies of the mutable arrays that it closes over."""
    mutable = [isinstance(constant, jax.Ref) for constant in traced.consts]
    values = [constant[...] if flag else constant for constant, flag in zip(traced.consts, mutable, strict=True)]

    def function(*arguments: Array) -> list[Array]:
        constants: list[Any] = [
            jax.new_ref(value) if flag else value for value, flag in zip(values, mutable, strict=True)
        ]
        return jaxprs.evaluate(traced.jaxpr, *constants, *arguments)

    # JAX cannot lower a mutable array inside a custom derivative or a linear solve, unless it is hidden.
    return jax.make_jaxpr(partial(opaque, function))(*examples)


@cache
def _fingerprints_work() -> bool:
    """Whether this JAX keeps a function's numbers where we look for them. If not, a stale one could be used."""

    def summary(outer: float, inner: float, entry: float, power: int) -> tuple[_Program, list[Any]]:
        def function(x: Array) -> Array:
            return outer * lax.cond(x[0] > 0, lambda: inner * x**power, lambda: x) + np.full(2, entry, np.float32)

        closure = _capture(function, (jax.ShapeDtypeStruct((2,), np.float32),), comparable=True)
        return closure.program, [constant.tolist() for constant in closure.constants]

    with suppress(Exception), outside_trace(), jax.disable_jit(False):
        first, *others = (
            summary(*case) for case in ((2, 2, 2, 2), (3, 2, 2, 2), (2, 3, 2, 2), (2, 2, 3, 2), (2, 2, 2, 3))
        )
        return first not in others
    return False
