"""Find where a function of t breaks, by following t through its operations for as long as values are affine in it.

Such a value is a clock. The function may jump where a clock is compared with a number, or passes the knots of a mark.
It may have a kink or a narrow peak where a clock that enters `abs`, a square or an exponential is 0. One `abs`, `max`
or `min` of clocks is followed too, as in `abs(t - centre) < width`: it is the larger or smaller of two lines.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from . import jaxprs
from .closures import Closure
from .marks import COUNTING

_LINEAR = {"broadcast_in_dim", "concatenate", "copy", "pvary", "reshape", "slice", "squeeze", "stack", "transpose"}
_LINEAR |= {"add", "neg", "sub"}
_BENDING = {"abs", "max", "min"}
_PEAKING = {"cosh", "custom_jvp_call", "erf", "exp", "integer_pow", "logistic", "pow", "square", "tanh"}
SWITCHING = {"ge", "gt", "le", "lt", "mark", "sign"}
_SEARCH = "searchsorted"  # which `interp` and `digitize` call
UNOPENED = COUNTING, _SEARCH
_MOST_PEAKS = 64  # of one operation. More are the points of a grid, as in a potential that moves.


class _Dependence(IntEnum):
    """On t."""

    NONE = 0
    AFFINE = 1
    BENT = 2
    OTHER = 3


class _Value(NamedTuple):
    """One array, or none for another dependence. A bent value has two lines, and a third that lies above the first if
    the value is their maximum. A line serves as that flag, since a negative factor turns it over."""

    dependence: _Dependence
    lines: tuple[Any, ...] = ()

    def line(self, number: int) -> Any:
        return self.lines[number % len(self.lines)]


class Crossing(NamedTuple):
    """An operation whose result depends only on how many of its knots a clock has passed."""

    clock: Array  # for a comparison, a stack of the lines that are compared with 0
    knots: Array  # on a further last axis
    is_passed: Array  # for each knot, at this time
    takes_any: Array | None  # of the lines of a comparison, rather than all


class Clocks:
    """What was met on the way through a jaxpr."""

    @classmethod
    def of(cls, function: Closure, t: Array) -> "Clocks":
        return cls(function.program.jaxpr, [*map(_constant, function.constants), _Value(_Dependence.AFFINE, (t,))])

    def __init__(self, jaxpr: jaxprs.Jaxpr, inputs: list[_Value]) -> None:
        self.crossings: dict[int, Crossing] = {}  # by their indices among the operations that may switch
        self.peaks: list[Array] = []
        self._met = 0
        jaxprs.interpret(jaxpr, inputs, self._results, _constant, UNOPENED)

    def _results(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, dependences = equation.primitive.name, [operand.dependence for operand in operands]
        clocks = [operand.line(0) for operand in operands if operand.dependence is _Dependence.AFFINE]
        if name in SWITCHING:
            if any(dependences):
                self._switch(equation, operands)
            self._met += 1
        if name in _BENDING and max(dependences) is _Dependence.AFFINE:
            first, second = (clocks[0], -clocks[0]) if name == "abs" else (operand.line(0) for operand in operands)
            first, second = jnp.broadcast_arrays(first, second)
            self._peak(first - second)
            return [_Value(_Dependence.BENT, (first, second, first + (-1 if name == "min" else 1) * (1 + abs(first))))]
        if not any(dependences) or _is_linear(equation, dependences):
            count = max((len(operand.lines) for operand in operands), default=1)
            lines = (jaxprs.bind(equation, [operand.line(k) for operand in operands]) for k in range(count))
            return [_Value(max(dependences, default=_Dependence.NONE), own) for own in zip(*lines, strict=True)]

        if clocks and (name in _PEAKING or (name == "mul" and len(clocks) == 2)):
            self._peak(clocks[0])
        if equation.params.get("name") == _SEARCH and dependences == [_Dependence.NONE, _Dependence.AFFINE]:
            self._peak(jnp.subtract.outer(clocks[0], operands[0].line(0).astype(clocks[0].dtype)))
        for branch in equation.params["branches"] if name == "cond" and clocks else ():
            inside = Clocks(
                getattr(branch, "jaxpr", branch), [*map(_constant, getattr(branch, "consts", ())), *operands[1:]]
            )
            self.peaks += inside.peaks  # and its comparisons are only breaks, since a branch cannot be rewritten
            self.peaks += [crossing.clock for crossing in inside.crossings.values() if crossing.takes_any is not None]
        return [_Value(_Dependence.OTHER)] * len(equation.outvars)

    def _peak(self, clock: Array) -> None:
        if jnp.size(clock) <= _MOST_PEAKS:
            self.peaks.append(clock)

    def _switch(self, equation: core.JaxprEqn, operands: list[_Value]) -> None:
        name, dependences = equation.primitive.name, [operand.dependence for operand in operands]
        if name == "mark" and dependences[1:] == [_Dependence.AFFINE, _Dependence.NONE]:
            clock, knots = (operand.line(0) for operand in operands[1:])
            self.crossings[self._met] = Crossing(clock, knots, knots <= clock[..., None], None)
        elif name != "mark" and sum(dependences) < 2 * _Dependence.BENT and _Dependence.OTHER not in dependences:
            above, below = [*operands, _constant(0)][:2][:: -1 if name in ("le", "lt") else 1]
            lines = jnp.stack([above.line(k) - below.line(k) for k in range(3)])
            clock = lines[: 2 if _Dependence.BENT in dependences else 1]
            is_passed = (clock >= 0 if name in ("ge", "le") else clock > 0)[..., None]
            self.crossings[self._met] = Crossing(
                clock, jnp.zeros_like(clock)[..., None], is_passed, lines[2] > lines[0]
            )


def _constant(value: Any) -> _Value:
    return _Value(_Dependence.NONE, (value,))


def _is_linear(equation: core.JaxprEqn, operands: list[_Dependence]) -> bool:
    """Whether the operation takes lines to lines."""
    name = equation.primitive.name
    if _Dependence.OTHER in operands or (operands.count(_Dependence.BENT) > 1 and name in ("add", "sub")):
        return False
    if name == "convert_element_type":  # a narrower type would round the clock too coarsely
        given, wanted = (atom.aval.dtype for atom in (equation.invars[0], equation.outvars[0]))  # type: ignore[attr-defined]
        return wanted.kind == "f" and wanted.itemsize >= given.itemsize
    if name in ("mul", "div"):
        return not operands[1] or (name == "mul" and not operands[0])
    return name in _LINEAR
