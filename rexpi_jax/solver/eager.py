"""Derivatives outside `jit`. There JAX would run each of the solver's parts, and each of their transposes, by itself.

Each result depends on its own ω alone, so all that is left for JAX to differentiate is a product with the slopes. That
of the error comes with the solution. The others take longer to compile, and are found only if they are used.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from ..runtime.batches import over_batch
from ..runtime.loops import largest_in_batch, surely
from ..runtime.meshes import has_mesh, on_host
from ..runtime.primitives import scaled_on_demand
from ..runtime.tracing import T, is_placed, is_tracer, outside_trace
from .derivatives import error_slope
from .dispatch import at_once, in_both_layouts, narrowed, solve_batch, solve_request, solver_program
from .lanes import map_lanes
from .problem import Method
from .request import SAFE_OMEGA, Request
from .solution import Solution
from .status import Status

RequestAt = Callable[[Any], tuple[Method, Request, int]]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_outside_jit(request_at: RequestAt, omega: Array) -> Solution:
    """For a traced ω, where all that `request_at` closes over is concrete."""
    return solve_request(*request_at(omega))


@solve_outside_jit.defjvp
def _product_with_slopes(request_at: RequestAt, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """What is unusual takes the general route, where bad input becomes NaN and does not raise."""
    (omega,), (change,) = primals, tangents
    if _is_usual(omega):
        solution, slope = _solved(_with_error_slope, request_at, omega)
        # A failed problem needs `undefined_slope`, whose NaN does not spread to the derivatives of the others.
        if surely((on_host(solution.status) <= Status.TRIVIAL.value).all()):
            return solution, _tangent(request_at, omega, solution, slope, change)
    return jax.jvp(lambda omega: solve_request(*request_at(omega)), primals, tangents)


def _is_usual(omega: Array) -> bool:
    """Whether ω is moderate, has no device or mesh of its own, and is traced by nothing but `vmap`."""
    if is_placed(omega) or has_mesh(omega) or not jax.sharding.get_abstract_mesh().empty:
        return False
    largest = largest_in_batch(abs(on_host(omega)).max(initial=0))
    return not is_tracer(largest) and float(largest) < SAFE_OMEGA


def _solved(solve: Callable[[Method, Request], T], request_at: RequestAt, omega: Array) -> T:
    """A caller's `vmap` only adds an axis to the batch, which is then solved at once like any other."""
    if not is_tracer(omega):
        method, request, max_degree = request_at(given if (given := np.asarray(omega)).ndim else given.item())
        if request.may_be_split:
            with outside_trace():
                return at_once(solve, method, request, max_degree)

    @custom_vmap
    def in_trace(omega: Array) -> T:
        method, request, max_degree = request_at(omega)
        return narrowed(solve(method, request), max_degree)

    @in_trace.def_vmap
    def with_axis(size: int, _: object, omegas: Array) -> tuple[T, Any]:
        rank = len(request_at(np.zeros(omega.shape))[1].shape)  # of one member's own batch
        result = _solved(solve, request_at, omegas.reshape(size, *[1] * (rank - omega.ndim), *omega.shape))
        return result, jax.tree.map(lambda _: True, result)

    return in_trace(omega)


def _tangent(request_at: RequestAt, omega: Array, solution: Solution, of_error: Array, change: Array) -> Solution:
    leaves, structure = jax.tree.flatten(solution)
    places = [place for place, leaf in enumerate(leaves) if leaf.dtype.kind in "fc"]
    error_index = [leaves[place] is solution.error for place in places].index(True)

    all_slopes = cache(lambda: _solved(_with_slopes, request_at, omega)[1]) if not is_tracer(omega) else None

    def slopes(indices: Sequence[int], omega: Array, of_error: Array) -> list[Array]:
        if {*indices} <= {error_index}:
            return [of_error for _ in indices]
        others = jax.tree.leaves(all_slopes() if all_slopes else _solved(_with_slopes, request_at, omega)[1])
        return [of_error if index == error_index else others[places[index]] for index in indices]

    if (kind := jax.typeof(change)).shape != of_error.shape or kind.dtype != of_error.dtype:
        change = jnp.broadcast_to(jnp.asarray(change, of_error.dtype), of_error.shape)
    moved = dict(
        zip(places, scaled_on_demand(slopes, [leaves[place] for place in places], change, omega, of_error), strict=True)
    )
    still = (np.zeros(leaf.shape, jax.dtypes.float0) for leaf in leaves)
    return jax.tree.unflatten(structure, [moved.get(place, zeros) for place, zeros in enumerate(still)])


@solver_program
def _with_error_slope(method: Method, request: Request) -> tuple[Solution, Array]:
    def of_flat(request: Request) -> tuple[Solution, Array]:
        solution, folded = in_both_layouts(method, request)
        return solution, jnp.sign(request.omega) * map_lanes(error_slope, folded, method)

    return over_batch(of_flat, request, request.shape)


@solver_program
def _with_slopes(method: Method, request: Request) -> tuple[Solution, Solution]:
    def at(omega: Array) -> Solution:
        return solve_batch(method, request.with_omega(omega))

    solution, slopes = jax.jvp(at, (request.omega,), (jnp.ones_like(request.omega),))
    return solution, jax.tree.map(lambda value, slope: slope if value.dtype.kind in "fc" else value, solution, slopes)
