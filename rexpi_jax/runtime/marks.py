"""Mark the times at which a function of t has a jump or a kink, and read them back from its traced operations.

A mark says that a value breaks wherever a clock passes one of some knots. If the clock is a t + b, it does so at the
times (knots - b) / a. The mark travels in the jaxpr, so it is found whatever code lies around it.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from . import jaxprs
from .closures import Closure, capture
from .meshes import gathered, running_now, varying_like
from .programs import program
from .tracing import AnyArray, is_traced, namespace, with_leaves

_REARRANGING = {"broadcast_in_dim", "concatenate", "copy", "pvary", "reshape", "slice", "squeeze", "stack", "transpose"}
_CALLING = {"checkpoint", "jit", "remat2"}
_ADDING = {"add", "neg", "sub"}


def marked(value: Array, clock: Array, knots: Array, jumps: bool) -> Array:
    """The value itself. `jumps` says whether it jumps at the knots, rather than bends."""
    knots = knots.astype(clock.dtype).reshape((1,) * clock.ndim + knots.shape)
    return _mark.bind(value, clock, knots, jumps=jumps, is_moved=False)


def _mark_jvp(primals: Any, tangents: Any, jumps: bool, is_moved: bool) -> Any:
    is_moved |= not all(isinstance(tangent, ad.Zero) for tangent in tangents[1:])
    return _mark.bind(*primals, jumps=jumps, is_moved=is_moved), tangents[0]


def _mark_vmap(_: Any, operands: Any, axes: Any, **settings: bool) -> Any:
    value, *others = operands
    if any(axis is not None for axis in axes[1:]):
        others = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(others, axes[1:], strict=True)
        ]
    return _mark.bind(value, *others, **settings), axes[0]


_mark = core.Primitive("mark")
_mark.def_impl(lambda value, *_, **__: value)
_mark.def_abstract_eval(lambda value, *_, **__: value)
ad.primitive_jvps[_mark] = _mark_jvp
batching.fancy_primitive_batchers[_mark] = _mark_vmap
mlir.register_lowering(_mark, lambda _, value, *__, **___: [value])


class _Dependence(IntEnum):
    """On t."""

    NONE = 0
    AFFINE = 1
    OTHER = 2


class _Value(NamedTuple):
    dependence: _Dependence
    array: Any  # it is not computed for any other dependence


class _Reader:
    """Follow t through a jaxpr for as long as values are affine in it, and collect the marks on the way."""

    def __init__(self) -> None:
        self.clocks: list[Array] = []
        self.knots: list[Array] = []
        self.lost: list[core.JaxprEqn] = []

    def read(self, jaxpr: jaxprs.Jaxpr, inputs: list[_Value]) -> list[_Value]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def value_of(atom: Any) -> _Value:
            return _Value(_Dependence.NONE, atom.val) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, [*map(value_of, equation.invars)])
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(value_of, jaxpr.outvars)]

    def _results(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        if equation.primitive.name in _CALLING:
            called = equation.params["jaxpr"]
            constants = [_Value(_Dependence.NONE, constant) for constant in getattr(called, "consts", ())]
            return self.read(getattr(called, "jaxpr", called), constants + operands)
        if equation.primitive is _mark:
            value, clock, knots = operands
            if (clock.dependence, knots.dependence) == (_Dependence.AFFINE, _Dependence.NONE):
                self.clocks.append(clock.array)
                self.knots.append(knots.array)
            elif clock.dependence or knots.dependence:
                self.lost.append(equation)
            return [value]
        dependence = _dependence(equation, [operand.dependence for operand in operands])
        if dependence is _Dependence.OTHER:
            for inner in core.jaxprs_in_params(equation.params):
                self.lost += _marks_in(inner)
            return [_Value(dependence, None)] * len(equation.outvars)
        settings = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*(operand.array for operand in operands), **settings)
        return [_Value(dependence, result) for result in jax.tree.leaves(results)]


def _dependence(equation: core.JaxprEqn, operands: list[_Dependence]) -> _Dependence:
    name, highest = equation.primitive.name, max(operands, default=_Dependence.NONE)
    if highest is not _Dependence.AFFINE:
        return highest
    if name == "convert_element_type":  # a narrower type would round the clock too coarsely
        given, wanted = (atom.aval.dtype for atom in (equation.invars[0], equation.outvars[0]))  # type: ignore[attr-defined]
        is_affine = wanted.kind == "f" and wanted.itemsize >= given.itemsize
    elif name in ("mul", "div"):
        is_affine = not operands[1] or (name == "mul" and not operands[0])
    else:
        is_affine = name in _REARRANGING | _ADDING
    return _Dependence.AFFINE if is_affine else _Dependence.OTHER


def _marks_in(jaxpr: jaxprs.Jaxpr) -> list[core.JaxprEqn]:
    return [equation for equation in jaxprs.equations(jaxpr) if equation.primitive is _mark]


def _read(function: Closure, t: Array) -> _Reader:
    reader, constants = _Reader(), [_Value(_Dependence.NONE, value) for value in function.constants]
    reader.read(function.program.jaxpr, [*constants, _Value(_Dependence.AFFINE, t)])
    return reader


def _marked_times(function: Closure, zero: Array) -> Array:
    """They are infinite where a clock stands still."""

    def clocks_and_knots(t: Array) -> tuple[list[Array], list[Array]]:
        reader = _read(function, t)
        return reader.clocks, reader.knots

    offsets, rates, knots = jax.jvp(clocks_and_knots, (zero,), (jnp.ones_like(zero),), has_aux=True)
    times = [jnp.zeros(0, zero.dtype)]
    for number, mark in enumerate(zip(offsets, rates, knots, strict=True)):
        offset, rate, places = mark[0][..., None], mark[1][..., None], mark[2]
        runs, rate = rate != 0, jnp.where(rate == 0, 1, rate)
        passing = ((places - offset) / rate).astype(zero.dtype)
        doubt = 8 * float(jnp.finfo(zero.dtype).eps) * (abs(passing) + abs(offset / rate).astype(zero.dtype))
        rounded = _as_rounded(number, *lax.stop_gradient((function, places, passing, doubt * jnp.sign(rate))))
        times.append(jnp.where(runs, rounded + (passing - lax.stop_gradient(passing)), np.inf).ravel())
    return jnp.concatenate(times)


def _as_rounded(number: int, function: Closure, knots: Array, times: Array, doubt: Array) -> Array:
    """When the clock of this mark passes its knots in floating point, by bisection. `doubt` has the sign of its rate.

    A clock such as t + 1000 rounds far more coarsely than t does, and a break must lie on the very jump.
    """
    entries = np.broadcast_to(np.arange(times[..., 0].size, dtype=np.int32).reshape(*times.shape[:-1], 1), times.shape)

    def clock_at(t: Array, entry: Array) -> Array:
        return jnp.broadcast_to(_read(function, t).clocks[number], times.shape[:-1]).ravel()[entry]

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        before, after = bracket
        middle = before + (after - before) / 2
        has_passed = jax.vmap(clock_at)(middle.ravel(), jnp.ravel(entries)).reshape(times.shape) >= knots
        return jnp.where(has_passed, before, middle), jnp.where(has_passed, middle, after)

    doubt = doubt.astype(times.dtype)
    after = lax.fori_loop(
        0, jnp.finfo(times.dtype).nmant, halve, varying_like((times - doubt, times + doubt), function)
    )[1]
    return jnp.where(abs(after - times) <= 2 * jnp.finfo(times.dtype).eps * abs(times), times, after)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unless_lost_jumps_move(dtype: np.dtype, function: Closure, breaks: Array) -> Array:
    """The breaks. A derivative that moves a jump which was not located is refused, unless it moves the breaks too."""
    return breaks


def _refuse_lost_jumps(dtype: np.dtype, primals: tuple[Closure, Array], tangents: tuple[Closure, Any]) -> Any:
    (function, breaks), (changes, moved) = primals, tangents
    if not isinstance(moved, SymbolicZero):
        return breaks, moved
    places = [place for place, change in enumerate(changes.constants) if not isinstance(change, SymbolicZero)]
    values = {place: function.constants[place] for place in places}

    def derivative(t: Array) -> Any:
        return jax.jvp(lambda values: with_leaves(function, values)(t), (values,), (values,))

    if any(
        mark.params["is_moved"] for mark in _lost_jumps(capture(derivative, jax.ShapeDtypeStruct((), dtype)), dtype)
    ):
        raise TypeError(
            "A derivative moves the jumps of a Sampled of order 0, but its jumps cannot be located. Call it with "
            "a * t + b, outside any cond, loop or custom derivative. Or pass the times of its jumps as breaks."
        )
    return breaks, moved


_unless_lost_jumps_move.defjvp(_refuse_lost_jumps, symbolic_zeros=True)


def _lost_jumps(function: Closure, dtype: np.dtype) -> list[core.JaxprEqn]:
    lost: list[core.JaxprEqn] = []
    jax.eval_shape(lambda t: lost.extend(_read(function, t).lost), jax.ShapeDtypeStruct((), dtype))
    return [mark for mark in lost if mark.params["jumps"]]


_evaluated = program(Closure.__call__)


def with_marked_times(breaks: AnyArray, function: Closure, dtype: np.dtype) -> AnyArray:
    """The user's breaks, and after them those of a function of one time. They stay on the host if all is concrete."""
    if not _marks_in(function.program.jaxpr):
        return breaks
    if is_traced(function) and _lost_jumps(function, dtype):
        breaks = _unless_lost_jumps_move(dtype, function, jnp.asarray(breaks))
    locate = capture(partial(_marked_times, function), jax.ShapeDtypeStruct((), dtype))
    if is_traced(locate):
        return jnp.concatenate([breaks, locate(np.zeros((), dtype)).astype(breaks.dtype)])
    with running_now(locate) as (locate,):
        times = gathered(_evaluated(locate, np.zeros((), dtype)))
    return namespace(breaks).concatenate([breaks, np.unique(times[np.isfinite(times)]).astype(breaks.dtype)])
