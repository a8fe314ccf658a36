"""What the driver is asked to solve, and how."""

from typing import Literal, NamedTuple, get_args

from jax import Array

from ..runtime.machine import Machine

Strategy = Literal["newton", "combined", "maehly", "brasil", "franke"]
Start = Literal["prolate", "blend"]
STRATEGIES, STARTS = get_args(Strategy), get_args(Start)


class Problem(NamedTuple):
    """Valid problems, with 0 ≤ omega < (degree + 1) π."""

    degree: Array
    omega: Array
    tol: Array
    max_steps: Array


class Method(NamedTuple):
    """All that a compiled solver depends on, besides the size of the batch."""

    strategy: str
    start: str  # "given" when the nodes come as an argument
    capacity: int  # the largest degree
    machine: Machine | None = None  # None leaves it to the lowering
    corrects: bool = True  # False compiles the first pass alone

    @property
    def may_stray(self) -> bool:
        """Whether a pass may lose the alternation. From the prolate start Newton's steps keep it, so that
        program is compiled without sampling and BRASIL."""
        return (self.strategy, self.start) != ("newton", "prolate")
