"""Compile with the options that suit the device, wherever JAX allows them."""

from collections.abc import Callable
from enum import Enum
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

from .devices import default_device, device_of
from .primitives import stored
from .tracing import T, is_placed, is_traced, is_tracing, nans_unwatched, outside_trace

_FREELY_PADDED_BYTES = 2**24
# The mark is no stable part of XLA, so it is used only with the versions of JAX that have been tested with it.
_HAS_ONE_KERNEL = jax.__version_info__ < (0, 13)


def is_building_program() -> bool:
    """Whether a caller's `jit` or loop records every operation. A bare `grad` or `vmap` runs the concrete ones."""
    return is_tracing() and is_traced(stored(np.False_))  # any operation would do, and this one compiles nothing


def compiled(lowered: jax.stages.Lowered, device: Any) -> jax.stages.Compiled:
    return lowered.compile(_compiler_options(device.platform))


@cache
def _compiler_options(platform: str) -> dict[str, Any]:
    """The older code generator for the CPU while JAX has it, and after that fewer passes of the optimiser.

    Either compiles our loops in little more than half the time, and they run as fast.
    """
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {"xla_backend_optimization_level": 1}
    return options


class OneKernel(Enum):
    """A whole program as one kernel on a CPU, with the options that suit its use."""

    QUICK_TO_COMPILE = (("xla_backend_optimization_level", 0),)  # in half the time, for a few times the arithmetic
    QUICK_TO_RUN = (("xla_backend_optimization_level", 1), ("xla_cpu_prefer_vector_width", 512))

    @property
    def options(self) -> dict[str, Any]:
        """XLA would hand large sums to a library, which it cannot call from within a kernel."""
        return dict(self.value) | {"xla_cpu_experimental_ynn_fusion_type": ""}


def _can_be_one_kernel(platform: str) -> bool:
    is_compiled = not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return platform == "cpu" and _HAS_ONE_KERNEL and is_compiled and jax.sharding.get_abstract_mesh().empty


def _as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """A jitted function, marked so that XLA compiles it whole, as it does a small loop. It may not sort or scatter.

    Otherwise XLA's runtime starts each kernel by itself and hands them among threads, which takes longer than they do.
    """
    from jax.experimental.xla_metadata import set_xla_metadata  # no stable call marks an operation

    @wraps(function)
    def marked(*arguments: Any) -> T:
        return set_xla_metadata(function(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked


def program(
    function: Callable[..., T],
    static_argnums: int | tuple[int, ...] = (),
    donate_argnums: tuple[int, ...] = (),
    in_one_kernel: Callable[..., OneKernel | None] | None = None,
) -> Callable[..., T]:
    """`jax.jit`, with our options for the compiler wherever JAX allows them, which is outside any other program.

    Its results may be padded with NaN, so `jax_debug_nans` does not watch them. `in_one_kernel` says from the arguments
    what would pay on a CPU.
    """
    inner = jax.jit(function, static_argnums=static_argnums)
    refused: set[OneKernel] = set()

    @cache
    def outermost(platform: str, kernel: OneKernel | None) -> jax.stages.Wrapped:
        return jax.jit(
            function if kernel is None else _as_one_kernel(inner),
            static_argnums=static_argnums,
            donate_argnums=donate_argnums,
            compiler_options=_compiler_options(platform) | ({} if kernel is None else kernel.options),
        )

    def run_now(*arguments: Any) -> T:
        is_anywhere = not any(map(is_placed, jax.tree.leaves(arguments)))
        platform = (default_device() if is_anywhere else device_of(arguments)).platform
        kernel = in_one_kernel(*arguments) if in_one_kernel and is_anywhere and _can_be_one_kernel(platform) else None
        if kernel is not None and kernel not in refused:
            try:
                return outermost(platform, kernel)(*arguments)
            except jax.errors.JaxRuntimeError:  # on some processor, XLA may choose an operation that cannot be inside
                refused.add(kernel)
        return outermost(platform, None)(*arguments)

    @wraps(function)
    def call(*arguments: Any) -> T:
        with nans_unwatched():
            if not is_tracing():
                return run_now(*arguments)
            if is_traced(arguments) or is_building_program():
                return inner(*arguments)
            with outside_trace():
                return run_now(*arguments)

    return call


def shared_capacity(count: int, least: int, item_bytes: int = 0) -> int:
    """Room for this many items, in one of a few sizes, so that similar counts share a program.

    It is a power of two, or in finer grades where that would waste much memory.
    """
    power = max(least, 2 ** (count - 1).bit_length())
    if power * item_bytes <= _FREELY_PADDED_BYTES:
        return power
    grade = max(1, 2 ** (count - 1).bit_length() // 16)
    return -(-count // grade) * grade


def padded(values: Any, least: int, item_bytes: int = 0) -> np.ndarray:
    """Repeat the last of these concrete values up to their `shared_capacity`."""
    return np.pad(values, (0, shared_capacity(values.size, least, item_bytes) - values.size), "edge")
