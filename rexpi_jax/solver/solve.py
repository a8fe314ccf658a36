"""`solve`: the public call."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..checks import Numbers
from ..runtime.programs import is_building_program
from ..runtime.tracing import is_traced, is_tracer
from .dispatch import solve_request
from .eager import solve_outside_jit
from .problem import Start, Strategy
from .request import make_request
from .solution import Solution, warn_of_failures


def solve(
    degree: Numbers,
    omega: Numbers,
    *,
    tol: Numbers = 1e-6,
    max_steps: int = 50,
    strategy: Strategy = "newton",
    start: Start | Numbers = "prolate",
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Solution:
    """The unitary rational r of this degree that best approximates r(ix) ≈ exp(iωx) on [-1, 1].

    It works under `jit`, `vmap` and `scan`, and is differentiable in `omega` to any order.

    Args:
        degree: Whole numbers from 0 to 65,536, or to 8192 in float32. They broadcast with `omega` and `tol`.
        omega: Real frequencies. From |ω| = (degree + 1) π on, the status is TRIVIAL.
        tol: The δ to reach, that is, how far the error may be above the best, relative to itself.
        max_steps: The most passes to take.
        strategy: "newton", or the paper's "combined", "maehly", "brasil" or "franke".
        start: "prolate", the paper's "blend", or the `nodes` of an earlier solution.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The approximants with their certificates, in the shape of the batch.

    Raises:
        ValueError: For bad concrete input, or a batch that would take days or most of the device's memory. Input of
            the wrong type raises a TypeError. Bad traced input gets the status INVALID.

    Warns:
        RuntimeWarning: Outside a trace, if a problem ends as TRIVIAL or MAX_STEPS.

    Examples:
        >>> solution = rx.solve(8, 13.99)
        >>> print(f"{solution.error:.3e}", solution.success)
        9.422e-05 True
    """
    solution = _from_arguments(degree, omega, tol, max_steps, strategy, start, max_degree, dtype)
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution


def solve_quietly(
    degree: Any, omega: Any, tol: Any, max_degree: int | None = None, dtype: DTypeLike = jnp.float64
) -> Solution:
    """`solve` for callers that look at the status themselves."""
    return _from_arguments(degree, omega, tol, 50, "newton", "prolate", max_degree, dtype)


def _from_arguments(degree: Any, omega: Any, tol: Any, *options: Any) -> Solution:
    is_differentiable = is_tracer(omega) and omega.dtype in (np.float32, np.float64)
    if is_differentiable and not is_traced(degree, tol, options) and not is_building_program():
        return solve_outside_jit(lambda omega: make_request(degree, omega, tol, *options), omega)
    return solve_request(*make_request(degree, omega, tol, *options))
