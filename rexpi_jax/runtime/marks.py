"""Mark the times at which a function of t has a jump or a kink, and read them back from its traced operations.

A mark says that a value breaks wherever a clock passes one of some knots. If the clock is a t + b, it does so at the
times (knots - b) / a. The mark travels in the jaxpr, so it is found whatever code lies around it.
"""

from contextlib import nullcontext
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from . import jaxprs
from .closures import Closure, capture
from .meshes import gathered, running_now
from .programs import program
from .tracing import AnyArray, is_traced

_REARRANGING = {"broadcast_in_dim", "concatenate", "copy", "pvary", "reshape", "slice", "squeeze", "stack", "transpose"}
_ADDING = {"add", "neg", "sub"}


def marked(value: Array, clock: Array, knots: Array, jumps: bool) -> Array:
    """The value itself. `jumps` says whether it jumps at the knots, rather than bends."""
    knots = knots.astype(clock.dtype).reshape((1,) * clock.ndim + knots.shape)
    return _mark.bind(value, clock, knots, jumps=jumps, is_lost=False)


def _mark_jvp(primals: Any, tangents: Any, jumps: bool, is_lost: bool) -> Any:
    if is_lost and not isinstance(tangents[2], ad.Zero):
        raise TypeError(
            "The times of a Sampled of order 0 are differentiated, but its jumps cannot be located. Call it with "
            "a * t + b, outside any cond, loop or custom derivative. Or pass the times of its jumps as breaks."
        )
    return _mark.bind(*primals, jumps=jumps, is_lost=is_lost), tangents[0]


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


class Marks(NamedTuple):
    times: AnyArray  # infinite where a clock stands still
    clock_shift: AnyArray  # the largest |b / a|. A clock rounds as if t were larger by this much.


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
        if equation.primitive.name == "jit":
            called = equation.params["jaxpr"]
            constants = [_Value(_Dependence.NONE, constant) for constant in called.consts]
            return self.read(called.jaxpr, constants + operands)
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


def _located(jaxpr: jaxprs.Jaxpr, constants: list[AnyArray], t: Array, reader: _Reader) -> Marks:
    def clocks_at(t: Array) -> tuple[list[Array], list[Array]]:
        reader.read(jaxpr, [*(_Value(_Dependence.NONE, value) for value in constants), _Value(_Dependence.AFFINE, t)])
        return reader.clocks, reader.knots

    offsets, rates, knots = jax.jvp(clocks_at, (jnp.zeros_like(t),), (jnp.ones_like(t),), has_aux=True)
    times, shift = [jnp.zeros(0, t.dtype)], jnp.zeros_like(t)
    for offset, rate, places in zip(offsets, rates, knots, strict=True):
        runs = rate != 0
        rate = jnp.where(runs, rate, 1)
        passed = jnp.where(runs[..., None], (places - offset[..., None]) / rate[..., None], np.inf)
        times.append(passed.ravel().astype(t.dtype))
        shift = jnp.maximum(shift, jnp.where(runs, abs(offset / rate), 0).max().astype(t.dtype))
    return Marks(jnp.concatenate(times), jax.lax.stop_gradient(shift))


_evaluated = program(Closure.__call__)


def read_marks(function: Closure, dtype: np.dtype, refuses_lost: bool) -> tuple[Closure, Marks]:
    """The marks of a function of one time, on the host if it is concrete.

    With `refuses_lost`, the function that comes back refuses derivatives in the knots of jumps that were not located.
    """
    jaxpr, example = function.program.jaxpr, jax.ShapeDtypeStruct((), dtype)
    marks, reader = Marks(np.zeros(0, dtype), np.zeros((), dtype)), _Reader()
    if not _marks_in(jaxpr):
        return function, marks
    locate = capture(lambda t: _located(jaxpr, function.constants, t, reader), example)
    if reader.clocks:
        with nullcontext((locate,)) if is_traced(locate) else running_now(locate) as (locate,):
            marks = _evaluated(locate, np.zeros((), dtype))
        if not is_traced(marks):
            times, shift = map(gathered, marks)
            marks = Marks(np.unique(times[np.isfinite(times)]), shift)
    if refuses_lost and (lost := [equation for equation in reader.lost if equation.params["jumps"]]):
        strict = jaxprs.with_settings(jaxpr, lost, is_lost=True)
        result, constants = function.program.result, function.constants
        function = capture(lambda t: result.unflatten(jaxprs.evaluate(strict, *constants, t)), example)
    return function, marks
