"""The one way from a compiled program to NumPy code."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .meshes import varying_like


def can_call_host() -> bool:
    """A callback needs JAX's CPU backend, which the user may have left out."""
    platforms = jax.config.values["jax_platforms"]
    return not platforms or "cpu" in platforms.split(",")


def call_host(function: Callable[..., np.ndarray], block: Array, *others: object) -> Array:
    """`function(block, *others)` on NumPy arrays, with a result like the block. It has no derivative.

    The function must copy what it keeps or changes, since the arrays are the program's own memory. It must be
    hashable, and equal functions share their programs.
    """
    if not can_call_host():
        raise ValueError(
            "Direct and SciPy's LinearOperator work on the host, but JAX_PLATFORMS leaves out the CPU. "
            "Add it, as in JAX_PLATFORMS=cuda,cpu."
        )
    # The stable `pure_callback` hands its arguments to `device_put`. Up to JAX 0.11.0, that may wait for the very
    # threads that run callbacks, and then the program hangs.
    from jax.experimental.buffer_callback import buffer_callback

    result = jax.ShapeDtypeStruct(block.shape, block.dtype)

    def in_place(*arguments: object) -> Array:
        return buffer_callback(_OnBuffers(function), result, vmap_method="sequential")(*arguments)

    def by_copies(*arguments: object) -> Array:  # an accelerator's buffers are not on the host
        return jax.pure_callback(_OnCopies(function), result, *arguments, vmap_method="sequential")

    arguments = lax.stop_gradient((block, *others))
    return varying_like(lax.platform_dependent(*arguments, cpu=in_place, default=by_copies), block)


@dataclass(frozen=True)
class _OnCopies:
    function: Callable[..., np.ndarray]

    def __call__(self, *arguments: object) -> np.ndarray:
        return self.function(*jax.tree.map(np.asarray, arguments))


@dataclass(frozen=True)
class _OnBuffers:
    function: Callable[..., np.ndarray]

    def __call__(self, _: object, result: ArrayLike, *arguments: object) -> None:
        np.asarray(result)[...] = _OnCopies(self.function)(*arguments)
