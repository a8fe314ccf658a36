"""Minimise a user's loss over ω with optax."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..runtime.batches import broadcast_together, each
from ..runtime.closures import Closure, capture, for_keeping
from ..runtime.meshes import varying_like
from ..runtime.programs import program
from ..runtime.tracing import is_known, is_tracing
from ..solver.solution import Solution, warn_of_failures
from ..solver.solve import solve_quietly

if TYPE_CHECKING:
    import optax

_SMALLEST_OMEGA = 1e-6
_MARGIN = 0.01  # the solver is certain to succeed this far below (n + 1) π


class _Descent(NamedTuple):
    """What is static. JAX knows the optimiser by its identity, so the default one is None here."""

    optimizer: Any
    steps: int
    max_degree: int


def _descend(descent: _Descent, loss: Closure, tol: Array, n: Array, start: Array) -> tuple[Array, Array]:
    """Return the ω of the lowest loss from one start, and all losses."""
    import optax

    (optimizer, steps, bound), dtype = descent, start.dtype
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(1.0, steps), b1=0.7, b2=0.9, eps=1e-30)
    update_of = optax.with_extra_args_support(optimizer).update
    sign = jnp.where(start < 0, -1, 1).astype(dtype)

    def inside(omega: Array) -> Array:
        clipped = sign * jnp.clip(sign * omega, _SMALLEST_OMEGA, (n + 1) * math.pi - _MARGIN)
        return jnp.where(clipped == omega, omega, clipped)  # the full gradient on the boundary

    def objective(omega: Array) -> Array:
        return loss(solve_quietly(n, inside(omega), tol, bound, dtype=dtype))

    def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
        omega, state = carry
        value, grad = jax.value_and_grad(objective)(omega)
        grad = jnp.where(jnp.isfinite(grad), grad, 0)
        with jax.numpy_dtype_promotion("standard"):  # optax needs it
            update, state = update_of(grad, state, omega, value=value, grad=grad, value_fn=objective)
        return (inside(omega + update).astype(dtype), state), (omega, value)

    start = inside(start)
    _, (omegas, losses) = lax.scan(step, varying_like((start, optimizer.init(start))), length=steps)
    return omegas[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))], losses


@partial(program, static_argnums=0)
def _descend_all(descent: _Descent, loss: Closure, tol: Array, starts: list[Array]) -> tuple[Array, Array]:
    return each(lambda start, *common: _descend(descent, *common, *start), starts, starts[0].shape, 1, loss, tol)


@lru_cache(maxsize=64)
def _example_solution(max_degree: int, dtype: np.dtype) -> Solution:
    number = jax.ShapeDtypeStruct((), dtype)
    return jax.eval_shape(partial(solve_quietly, max_degree=max_degree, dtype=dtype), number, number, number)


def _captured(loss: Callable[[Solution], Array], max_degree: int, dtype: np.dtype) -> Closure:
    """Return the loss with the numbers that it reads now, so that an equal one finds its program compiled."""

    def checked(solution: Solution) -> Array:
        value = jnp.asarray(loss(solution))
        if value.shape or jnp.iscomplexobj(value):
            raise TypeError(f"loss must return a real scalar, not {value.dtype} of shape {value.shape}.")
        return value.astype(dtype)

    remedy = "the loss. Write it with jax.numpy, and with jnp.where in place of if."
    return for_keeping(capture(checked, _example_solution(max_degree, dtype), remedy=remedy))


def tune(
    loss: Callable[[Solution], Array],
    degree: Numbers,
    omega: Numbers,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    tol: float = 1e-6,
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> tuple[Solution, Array]:
    """Minimise `loss(solution)` over ω, from each start in `omega` on its own.

    ω keeps its sign and stays within 1e-6 ≤ |ω| ≤ (degree + 1) π - 0.01.

    Args:
        loss: Takes the `Solution` of one problem and returns a real scalar.
        degree: Whole numbers. They broadcast with `omega`.
        omega: The frequencies to start from.
        optimizer: Any optax optimiser. The default is Adam with a rate that falls from 1 to 0.
        steps: The optimiser's steps.
        tol: The δ of each solve.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The solution of the lowest loss seen, and the losses, of shape batch + (steps,).

    Examples:
        >>> best, losses = rx.tune(lambda solution: jnp.log(solution.error / 1e-4) ** 2, 8, 12.0)
        >>> print(f"{best.omega:.1f}", losses.shape)
        14.0 (200,)
    """
    import optax  # takes longer to import than all of this package

    dtype = checks.working_dtype(dtype)
    degree, omega, tol = checks.degrees(degree, dtype), checks.finite("omega", omega), checks.tolerance(tol)
    bound, steps = checks.degree_bound(degree, max_degree, dtype), checks.count("steps", steps, 1)
    shape = checks.common_shape(degree=degree.shape, omega=omega.shape)
    if not callable(loss):
        raise TypeError(f"loss must be a function of a Solution, not {loss!r}.")
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")

    starts = broadcast_together(shape, dtype, degree, omega)
    descend: Any = partial(_descend_all, _Descent(optimizer, steps, bound))
    if optimizer is not None and is_tracing():  # it may hold traced numbers, which a static argument would hide
        descend = jax.jit(descend)
    best, losses = descend(_captured(loss, bound, dtype), tol, starts)
    if is_known(losses) and not np.isfinite(losses).all():
        checks.warn("The loss was not finite at some steps, where the optimiser saw no gradient.")
    solution = solve_quietly(degree, best, tol, bound, dtype=dtype)
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution, losses
