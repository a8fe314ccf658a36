"""Where the host meets JAX's traces: leaving one, and capturing a user's function as it is now."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@cache
def _evaluation() -> Any:
    """The trace that only evaluates. Every new thread starts in it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(core.find_top_trace, ()).result()


def outside_trace() -> AbstractContextManager[Any]:
    """A context in which concrete arguments give concrete results, even under a caller's `jit`."""
    return core.set_current_trace(_evaluation())


def is_tracing() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is running the caller."""
    return core.find_top_trace(()) is not _evaluation()


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_placed(value: Any) -> bool:
    """Whether this is a concrete array that is committed to its devices."""
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer) and value.committed


def nans_unwatched() -> AbstractContextManager[Any]:
    """A context for work in which NaN is padding, or a signal that the caller reads."""
    return jax.debug_nans(False) if jax.debug_nans.value else nullcontext()


def namespace(*values: Any) -> ModuleType:
    """NumPy, which compiles nothing, unless one of the values is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def static(default: Any = None) -> Any:
    """A field of a registered dataclass that belongs to its structure."""
    return field(default=default, metadata={"static": True})


def with_derivatives_of(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, except that `plain`, which gives the same values, takes its place under differentiation."""

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        (leaves, tree), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        moving = {i: change for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

        def of_moving(moved: dict[int, Any]) -> Any:
            return plain(*jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    function = jax.custom_jvp(fast)
    function.defjvp(rule, symbolic_zeros=True)
    return function


@dataclass(frozen=True)
class _Program:
    """A jaxpr that equals every other that computes the same."""

    key: Hashable
    result: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Closure:
    """A function with the numbers that it read, as a pytree.

    `jit` knows a function by its identity, so it would miss a changed global and recompile for each new
    lambda. It knows a `Closure` by its operations, and takes the numbers as arguments.
    """

    constants: list[Any]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        return self.program.result.unflatten(jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, *arguments))

    @property
    def operations(self) -> int:
        return len(_primitives(self.program.jaxpr))

    @property
    def calls_back(self) -> bool:
        return any("callback" in name for name in _primitives(self.program.jaxpr))


def _primitives(jaxpr: Any) -> list[str]:
    def inner(value: Any) -> list[str]:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return _primitives(getattr(value, "jaxpr", value))
        return [name for item in value for name in inner(item)] if isinstance(value, tuple) else []

    return [name for e in jaxpr.eqns for name in inner(tuple(e.params.values())) or [e.primitive.name]]


def capture(function: Callable[..., Any], *examples: Any) -> Closure:
    """Trace `function` now, for arguments of the shapes and dtypes of `examples`."""
    traced, result = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    jaxpr, constants = traced.jaxpr, list(traced.consts)
    variables = list(jaxpr.constvars)

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(aval.dtype, jnp.inexact):
            return atom
        constants.append(np.asarray(atom.val, aval.dtype))
        variables.append(core.Var(aval.update(weak_type=False)))
        return variables[-1]

    equations = [equation.replace(invars=[lifted(atom) for atom in equation.invars]) for equation in jaxpr.eqns]
    results = [lifted(atom) for atom in jaxpr.outvars]
    unnamed = jaxpr.debug_info._replace(arg_names=None)
    jaxpr = core.Jaxpr([], [*variables, *jaxpr.invars], results, equations, jaxpr.effects, unnamed)
    constants = [np.asarray(value) if namespace(value) is np else value for value in constants]
    with_rules = is_tracing()
    return Closure(constants, _Program((with_rules, _key(jaxpr, with_rules)), jax.tree.structure(result), jaxpr))


class _Identity:
    """Any object, equal only to itself."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _key(value: Any, with_rules: bool) -> Hashable:
    """Equal keys mean equal results. Custom derivatives are new objects at every trace, so they count only
    `with_rules`."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_key(getattr(value, "jaxpr", value), with_rules), _key(getattr(value, "consts", ()), with_rules)
    if isinstance(value, tuple | list):
        return tuple(_key(item, with_rules) for item in value)
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return _Identity(value) if isinstance(value, jax.Array) else value


def _jaxpr_key(jaxpr: Any, with_rules: bool) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _key(np.asarray(atom.val), with_rules)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def settings(equation: Any) -> Hashable:
        if not with_rules and equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            return _key(equation.params["call_jaxpr"], with_rules)
        return _key(sorted(equation.params.items()), with_rules)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple((e.primitive, settings(e), *map(name, [*e.invars, *e.outvars])) for e in jaxpr.eqns)
    return inputs, body, tuple(map(name, jaxpr.outvars))
