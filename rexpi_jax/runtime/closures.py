"""Capture a user's function as it is now: its operations, and apart from them the numbers that it read."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .meshes import explicit_mesh, in_types, varying_axes, varying_over
from .tracing import is_tracing, namespace

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True)
class _Program:
    """A jaxpr that equals every other that computes the same."""

    key: Hashable
    result: Any
    mesh: Any  # if it has explicit axes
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
        jaxpr, values = self.program.jaxpr, (*self.constants, *arguments)
        traced_for = [variable.aval.manual_axis_type.varying for variable in jaxpr.invars]
        if any(varying_axes(value) - axes for value, axes in zip(values, traced_for, strict=True)):
            jaxpr = _all_varying(varying_axes(values).union(*traced_for), jaxpr)
        evaluate, types = partial(jax.core.eval_jaxpr, jaxpr, []), [variable.aval for variable in jaxpr.invars]
        return self.program.result.unflatten(in_types(evaluate, self.program.mesh, types, *values))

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
    with_rules, mesh = is_tracing(), explicit_mesh(*(variable.aval for variable in jaxpr.invars))
    return Closure(constants, _Program((with_rules, _key(jaxpr, with_rules)), jax.tree.structure(result), mesh, jaxpr))


def _all_varying(axes: frozenset[str], jaxpr: Any) -> Any:
    """The jaxpr, with every value typed to vary over these axes of a `shard_map`.

    A plan's mass was traced outside it, and `custom_linear_solve` casts all that a function reads.
    """

    def varying(kind: Any) -> Any:
        layout = jax.NamedSharding(jax.sharding.get_abstract_mesh(), kind.sharding.spec)
        return kind.update(
            sharding=layout, manual_axis_type=jax.sharding.ManualAxisType(varying=axes | kind.manual_axis_type.varying)
        )

    def retyped(setting: Any) -> Any:
        if isinstance(setting, core.ClosedJaxpr) and not setting.consts:
            return core.ClosedJaxpr(_all_varying(axes, setting.jaxpr), ())
        return tuple(map(retyped, setting)) if type(setting) is tuple else setting

    def evaluate(*arguments: Any) -> list[Any]:
        values = dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: list[Any]) -> list[Any]:
            return varying_over(axes, [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms])

        for equation in jaxpr.eqns:
            results, primitive = read(equation.invars), equation.primitive
            if primitive.name != "pvary" or not set(equation.params["axes"]) <= axes:
                settings = primitive.get_bind_params({name: retyped(value) for name, value in equation.params.items()})
                results = primitive.bind(*results, **settings)
            values.update(zip(equation.outvars, jax.tree.leaves(results), strict=True))
        return read(jaxpr.outvars)

    return jax.make_jaxpr(evaluate)(*(varying(variable.aval) for variable in jaxpr.invars)).jaxpr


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
