"""Derivatives in ω from the optimality conditions, never through the loop.

Differentiating e(η_i) = s_i φ, with signs s_i and e'(η_i) = 0, gives ġ(η_i) = η_i + s_i φ̇. The phase
g can only change by an odd polynomial of degree 2n - 1 over |q|², so Σ λ_i ġ(η_i) = 0, and

    φ̇ = Σ λ_i η_i / Σ |λ_i| = (Σ w_j cos θ(y_j))² / Σ |λ_i|.

The first sum is a divided difference of |q|², that is, its leading coefficient. The second form
loses only √ε to cancellation where the first loses ε.
"""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .. import checks
from ..kernels.arrays import alternating_sign, in_use, position, select, total
from ..kernels.corrections import extremum_weights, node_response
from ..kernels.interpolation import interpolate, phase_error, slope_change
from ..runtime.primitives import opaque, stored
from ..runtime.programs import program
from .lanes import Folded, map_lanes, solve_flat
from .problem import Method, Problem
from .status import Status

T = TypeVar("T")

_OF_R = ("omega", "support", "cosine", "sine")


class _Level(NamedTuple):
    """How the level φ of the peaks rises with ω."""

    points: Array  # the extrema, with harmless padding
    curvature: Array  # e'' there
    weighted_slope: Array  # λ_i s_i φ̇
    error_slope: Array

    @classmethod
    def of(cls, solution: Folded) -> "_Level":
        r, extrema = solution.r, solution.extrema
        points = jnp.where(in_use(extrema, r.degree), extrema, extrema[:1])
        e = phase_error(r, points)
        weights = -alternating_sign(position(points), points.dtype) * extremum_weights(r, extrema, e.modulus_squared)
        norm = total(jnp.abs(weights), r.degree)
        phase_slope = jnp.sum(r.cosine, axis=0) ** 2 / norm
        best_phase = total(jnp.abs(weights * e.value), r.degree) / norm  # right to second order in δ
        return cls(points, e.curvature, weights * phase_slope[None], jnp.cos(best_phase / 2) * phase_slope)


def _if_optimal(solution: Folded, slopes: T) -> T:
    is_optimal = (solution.status <= int(Status.ROUNDOFF)) & ~solution.below_rounding
    return select(is_optimal, slopes, jax.tree.map(jnp.zeros_like, slopes))


def error_slope(solution: Folded) -> Array:
    """dε/dω alone, for one chunk."""
    return _if_optimal(solution, _Level.of(solution).error_slope)


def _chunk_slopes(solution: Folded) -> dict[str, Array]:
    """d/dω of the fields that depend on it, for one chunk."""
    r, nodes, level = solution.r, solution.nodes, _Level.of(solution)
    degree, index = r.degree, position(nodes)
    node_slopes = node_response(r, nodes, solution.extrema, level.weighted_slope)
    # The change of r that keeps it interpolating while ω and the nodes move.
    interpolant = partial(interpolate, degree, pivoting=False)
    _, r_slope = jax.jvp(interpolant, (r.omega, nodes), (jnp.ones_like(r.omega), node_slopes))
    r_slope = r_slope._replace(**stored({name: getattr(r_slope, name) for name in _OF_R}))
    tilt = slope_change(r, r_slope, level.points)
    interior = (index > 0) & in_use(nodes, degree)
    slopes = {
        "error": level.error_slope,
        "nodes": node_slopes,
        "extrema": jnp.where(interior, -tilt / jnp.where(interior, level.curvature, 1), 0),
        **{name: getattr(r_slope, name) for name in _OF_R},
    }
    return _if_optimal(solution, slopes)


@partial(program, static_argnums=0)
def _slopes(method: Method, solution: Folded) -> dict[str, Array]:
    return map_lanes(_chunk_slopes, solution._replace(nodes=_unless_too_large(method.capacity, solution.nodes)), method)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unless_too_large(capacity: int, nodes: Array) -> Array:
    return nodes


@_unless_too_large.defjvp
def _refuse_large_curvatures(capacity: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    checks.require_dense_degree("A second derivative", capacity)
    return primals[0], tangents[0]


@jax.jit
def _scaled(slopes: dict[str, Array], change: Array) -> dict[str, Array]:
    return jax.tree.map(lambda slope: slope * (change if slope.ndim == 1 else change[:, None]), slopes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_differentiably(method: Method, problem: Problem, nodes: Array | None) -> Folded:
    """`solve_flat`, with derivatives of any order in ω. They are 0 below rounding and on failure."""
    return solve_flat(method, problem, nodes)


def _solve_jvp(
    method: Method, primals: tuple[Problem, Array | None], tangents: tuple[Problem, Any]
) -> tuple[Folded, Folded]:
    solution = opaque(partial(solve_differentiably, method), *primals)
    still = jax.tree.map(_no_change, solution)
    if isinstance(tangents[0].omega, SymbolicZero):
        return solution, still
    moved = _scaled(_slopes(method, solution), tangents[0].omega)
    r = still.r._replace(**{name: moved.pop(name) for name in _OF_R})
    return solution, still._replace(r=r, lower_bound=moved["error"], **moved)


solve_differentiably.defjvp(_solve_jvp, symbolic_zeros=True)


def _no_change(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
