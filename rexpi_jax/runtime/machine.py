"""What a kind of device charges for work, and the forms of a computation that suit it.

A CPU wants arrays that fit its cache, and its loops are free. A GPU wants few kernels, each with much to do, and it
waits for the host at each iteration of a loop. A GPU's kernel, wait and speed were measured on an H100 and an H200,
with JAX 0.11.2. Its other prices are estimates.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from .tracing import T

Form = TypeVar("Form")


@dataclass(frozen=True, kw_only=True, repr=False)
class Machine:
    name: str

    # Prices. The work that `costs.py` gives in seconds of one core of a CPU includes a CPU's own kernels and loops.
    kernel: float  # seconds for one that has little to do
    wait: float  # seconds for an iteration of a loop or a branch, which the host decides
    speed: float  # over that of one core, where moving the bytes is most of the work
    dense_speed: float  # the same where the operations are, as in a product of matrices
    compilation: float  # seconds for the solver's program

    # How much it takes at once.
    lanes: Callable[[int], int]  # the problems that the solver takes side by side, by their degree
    chunk_size: Callable[[int, int], int]  # those in one call of a sweep, by their degree and a device's share of all
    breadth: int  # how many times as many members of a batch as a CPU's cache holds
    elimination_steps: int  # in one iteration of their loop. With two, a GPU does not copy the matrix after each.
    unroll: int  # of a recurrence, between two waits. An iteration of Chebyshev's adds two terms.
    poles_at_once: int  # of a rational step, whose banded solves go side by side

    # Forms.
    is_host: bool  # NumPy shares its memory, and it takes threads to keep its cores busy
    unrolls_stages: bool  # a CPU's compiler would fuse an amplitude into each entry of a product, despite barriers
    slices_by_mask: bool  # a row that is needed beside some sums is a masked sum too, so that all are one kernel
    reduces_jointly: bool  # only then does a CPU share common factors. A GPU would run out of shared memory.
    scatters_complex_numbers: bool  # a GPU sets complex128 entries one index after another
    factors_in_turn: bool  # the matrices of a batch, for the reason that `linear/batching.py` gives
    walks_rows: bool  # in a banded solve, which can then pivot. On a GPU each row would be a kernel.

    def seconds(self, work: float, *, kernels: float = 0, waits: float = 0, dense: float = 0) -> float:
        """For `work` and `dense` work in seconds of one core, in this many kernels, and with this many waits."""
        return work / self.speed + dense / self.dense_speed + kernels * self.kernel + waits * self.wait

    def __repr__(self) -> str:
        return self.name


def _lanes_in_cache(degree: int) -> int:
    """Enough to fill the vector registers. A large problem fills them alone."""
    return 64 if degree <= 16 else 32 if degree <= 128 else 1


def _chunk_of_milliseconds(degree: int, share: int) -> int:
    """So short that one size serves every share."""
    lanes = _lanes_in_cache(degree)
    return lanes * max(1, min(2048, 2**20 // (degree + 1) ** 2) // lanes)


def _lanes_on_card(degree: int) -> int:
    """Up to four million nodes, which with their derivatives take under 4 GB."""
    return 2 ** (2**22 // (degree + 2)).bit_length() // 2


def _chunk_of_one_pass(degree: int, share: int) -> int:
    return min(_lanes_on_card(degree), max(256, 2 ** (share - 1).bit_length()))


CPU = Machine(
    name="CPU",
    kernel=0,
    wait=0,
    speed=1,
    dense_speed=1,
    compilation=2.5,
    lanes=_lanes_in_cache,
    chunk_size=_chunk_of_milliseconds,
    breadth=1,
    elimination_steps=1,
    unroll=1,
    poles_at_once=3,
    is_host=True,
    unrolls_stages=False,
    slices_by_mask=False,
    reduces_jointly=True,
    scatters_complex_numbers=True,
    factors_in_turn=True,
    walks_rows=True,
)
GPU = Machine(
    name="GPU",
    kernel=2e-6,
    wait=2e-5,
    speed=100,
    dense_speed=1000,
    compilation=4,
    lanes=_lanes_on_card,
    chunk_size=_chunk_of_one_pass,
    breadth=256,
    elimination_steps=2,
    unroll=8,
    poles_at_once=8,
    is_host=False,
    unrolls_stages=True,
    slices_by_mask=True,
    reduces_jointly=False,
    scatters_complex_numbers=False,
    factors_in_turn=False,
    walks_rows=False,
)

_of_platform = {"cpu": CPU}
MACHINES = (GPU, *_of_platform.values())
PLATFORMS = tuple(_of_platform)  # that have a machine of their own


def machine_on(platform: str | None) -> Machine:
    return _of_platform.get(platform or "", GPU)


def machine_of(device: Any) -> Machine:
    return machine_on(device.platform)


@contextmanager
def standing_in(machine: Machine) -> Iterator[None]:
    """For tests and benchmarks: a context in which the CPU takes the prices and the forms of this machine."""

    def become(machine: Machine) -> None:
        if _of_platform["cpu"] is not machine:
            _of_platform["cpu"] = machine
            jax.clear_caches()

    own = _of_platform["cpu"]
    become(machine)
    try:
        yield
    finally:
        become(own)


def by_machine(choose: Callable[[Machine], Form], function: Callable[[Form], T]) -> T:
    """`function(choose(machine))`, for the machine that the program is lowered for. Each distinct form is traced."""
    otherwise = choose(machine_on(None))
    forms = {platform: form for platform, machine in _of_platform.items() if (form := choose(machine)) != otherwise}
    if not forms:
        return function(otherwise)
    branches = {platform: partial(function, form) for platform, form in forms.items()}
    return lax.platform_dependent(default=partial(function, otherwise), **branches)
