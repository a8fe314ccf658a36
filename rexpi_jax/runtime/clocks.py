"""Read the marks of a function of t whose clocks are affine in t, by following t through its operations."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend import core

from . import jaxprs
from .closures import Closure
from .marks import is_mark, marks_in

_REARRANGING = {"broadcast_in_dim", "concatenate", "copy", "pvary", "reshape", "slice", "squeeze", "stack", "transpose"}
_CALLING = {"checkpoint", "jit", "remat2", "remattraced"}
_ADDING = {"add", "neg", "sub"}


class _Dependence(IntEnum):
    """On t."""

    NONE = 0
    AFFINE = 1
    OTHER = 2


class _Value(NamedTuple):
    dependence: _Dependence
    array: Any  # it is not computed for any other dependence


class Clocks:
    """Follow t through a jaxpr for as long as values are affine in it, and collect the marks on the way."""

    def __init__(self) -> None:
        self.clocks: list[Array] = []
        self.knots: list[Array] = []
        self.lost: list[core.JaxprEqn] = []
        self.hidden: list[Array] = []  # what may be the clocks of jumps inside a custom derivative

    def read(self, jaxpr: jaxprs.Jaxpr, inputs: list[_Value]) -> list[_Value]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def value_of(atom: Any) -> _Value:
            return _Value(_Dependence.NONE, atom.val) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, [*map(value_of, equation.invars)])
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(value_of, jaxpr.outvars)]

    def _results(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        if jaxprs.name_of(equation) in _CALLING:
            (called,) = jaxprs.inner_jaxprs(equation)
            constants = [_Value(_Dependence.NONE, constant) for constant in getattr(called, "consts", ())]
            return self.read(getattr(called, "jaxpr", called), constants + operands)
        if is_mark(equation):
            value, clock, knots = operands
            if (clock.dependence, knots.dependence) == (_Dependence.AFFINE, _Dependence.NONE):
                self.clocks.append(clock.array)
                self.knots.append(knots.array)
            elif clock.dependence or knots.dependence:
                self.lost.append(equation)
            return [value]
        dependence = _dependence(equation, [operand.dependence for operand in operands])
        if dependence is _Dependence.OTHER:
            marks = [mark for inner in jaxprs.inner_jaxprs(equation) for mark in marks_in(inner)]
            self.lost += marks
            if jaxprs.name_of(equation).startswith("custom") and any(mark.params["jumps"] for mark in marks):
                self.hidden += [operand.array for operand in operands if operand.dependence is _Dependence.AFFINE]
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


def read_clocks(function: Closure, t: Array) -> Clocks:
    reader, constants = Clocks(), [_Value(_Dependence.NONE, value) for value in function.constants]
    reader.read(function.program.jaxpr, [*constants, _Value(_Dependence.AFFINE, t)])
    return reader
