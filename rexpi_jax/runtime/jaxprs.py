"""Read and rewrite jaxprs, for `closures.py` and `marks.py`.

JAX has no stable call that compares two traced functions, or that takes the numbers out of one. So this reads the
classes of `jax.extend.core`, and `closures.py` does without it where it fails.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .meshes import varying_over
from .tracing import AnyArray, T

Jaxpr: TypeAlias = core.Jaxpr

_CALLING = {"checkpoint", "jit", "remat2", "remattraced"}


def evaluate(jaxpr: Jaxpr, *inputs: AnyArray) -> list[Array]:
    """The inputs are the constants, then the arguments. No stable call evaluates a jaxpr with other constants."""
    count = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])


def bind(equation: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of one operation, on other operands."""
    return jax.tree.leaves(equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params)))


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[T],
    results: Callable[[core.JaxprEqn, list[T]], list[T]],
    constant: Callable[[Any], T],
    unopened: Collection[str],
) -> list[T]:
    """Run a jaxpr on values of any kind, by `results(equation, operands)`. It opens calls, but for these names."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[T]:
        return [constant(atom.val) if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if name_of(equation) in _CALLING and equation.params.get("name") not in unopened:
            (called,) = inner_jaxprs(equation)
            operands = [*map(constant, getattr(called, "consts", ())), *read(equation.invars)]
            found = interpret(getattr(called, "jaxpr", called), operands, results, constant, unopened)
        else:
            found = results(equation, read(equation.invars))
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def input_types(jaxpr: Jaxpr) -> list[Any]:
    return [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]


def name_of(equation: core.JaxprEqn) -> str:
    """In lower case. JAX's next `checkpoint` and custom derivatives are objects, which share one primitive."""
    operation = equation.params.get("_prim")
    return equation.primitive.name if operation is None else type(operation).__name__.lower()


def inner_jaxprs(equation: core.JaxprEqn) -> list[Any]:
    """Those of a loop, a branch or a call. They may be closed."""
    settings = getattr(equation.params.get("_prim"), "params", equation.params)
    held = (part.jaxpr if isinstance(part, jax.stages.Traced) else part for part in _parts(settings))
    return [part for part in held if isinstance(part, core.Jaxpr | core.ClosedJaxpr)]


def _parts(settings: dict[str, Any]) -> Iterator[Any]:
    for setting in settings.values():
        yield from setting if isinstance(setting, tuple) else [setting]


def equations(jaxpr: Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those of its loops, branches and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def operation_count(jaxpr: Jaxpr) -> int:
    """Of those that hold no others."""
    return sum(not inner_jaxprs(equation) for equation in equations(jaxpr))


def reads_last_input(jaxpr: Jaxpr) -> bool:
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return any(atom is jaxpr.invars[-1] for atom in atoms)


def with_literals_as_inputs(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """A jaxpr that takes its floating-point literals before its other inputs, and their values."""
    variables, values = [], []

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(kind.dtype, jnp.inexact):
            return atom
        values.append(np.asarray(atom.val, kind.dtype))
        variables.append(core.Var(kind.update(weak_type=False)))
        return variables[-1]

    body = [equation.replace(invars=[*map(lifted, equation.invars)]) for equation in jaxpr.eqns]
    results = [*map(lifted, jaxpr.outvars)]
    inputs, unnamed = [*variables, *jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info._replace(arg_names=None)
    return core.Jaxpr([], inputs, results, body, jaxpr.effects, unnamed), values


def varying_everywhere(axes: frozenset[str], jaxpr: Jaxpr) -> core.ClosedJaxpr:
    """The jaxpr, with every value typed to vary over these axes of a `shard_map`.

    A plan's mass was traced outside the `shard_map`, and `custom_linear_solve` casts all that a function reads.
    `evaluate` inserts no casts, and the function itself may have changed since, so each operation is traced again.
    """

    def varying(kind: Any) -> Any:
        layout = jax.NamedSharding(jax.sharding.get_abstract_mesh(), kind.sharding.spec)
        manual = jax.sharding.ManualAxisType(varying=axes | kind.manual_axis_type.varying)
        return kind.update(sharding=layout, manual_axis_type=manual)

    def retyped(setting: Any) -> Any:
        if isinstance(setting, core.ClosedJaxpr) and not setting.consts:
            return varying_everywhere(axes, setting.jaxpr)
        return tuple(map(retyped, setting)) if type(setting) is tuple else setting

    def results(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        operands = varying_over(axes, operands)
        if equation.primitive.name == "pvary" and set(equation.params["axes"]) <= axes:
            return operands
        return bind(
            equation.replace(params={name: retyped(value) for name, value in equation.params.items()}), operands
        )

    def with_casts(*inputs: Array) -> list[Array]:
        return varying_over(axes, interpret(jaxpr, inputs, results, lambda value: value, ()))

    return jax.make_jaxpr(with_casts)(*map(varying, input_types(jaxpr)))


class _Identity:
    """Any object, equal only to itself."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def fingerprint(value: Any, with_rules: bool) -> Hashable:
    """Of a jaxpr, or of a setting in one. Equal fingerprints mean equal results.

    Custom derivatives are new objects at every trace, so they count only `with_rules`.
    """
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _of_jaxpr(getattr(value, "jaxpr", value), with_rules), fingerprint(
            getattr(value, "consts", ()), with_rules
        )
    if isinstance(value, tuple | list):
        return tuple(fingerprint(item, with_rules) for item in value)
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return _Identity(value) if isinstance(value, jax.Array) else value


def _of_jaxpr(jaxpr: Any, with_rules: bool) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, fingerprint(np.asarray(atom.val), with_rules)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def settings(equation: Any) -> Hashable:
        if not with_rules and equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            return fingerprint(equation.params["call_jaxpr"], with_rules)
        return fingerprint(sorted(equation.params.items()), with_rules)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple((e.primitive, settings(e), *map(name, [*e.invars, *e.outvars])) for e in jaxpr.eqns)
    return inputs, body, tuple(map(name, jaxpr.outvars))
