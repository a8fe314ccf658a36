"""How far a change in each number of H turns a state over the run.

One reverse pass through a random sum of H's entries and times gives all those effects at once.
"""

from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import chirp, in_dtype_of
from ...operators.time_dependent import Generator, Terms
from ...runtime.arrays import eps_of
from ...runtime.meshes import varying_like
from ...runtime.tracing import with_leaves
from ...shifted.own import OwnSolve
from .ivp import InitialValueProblem
from .magnus import Magnus
from .pulses.waveform import cell_count, cell_length

_CELLS_BESIDE_BREAKS = 16  # where H is a polynomial between those
_MIX = 0.618034 + 0.786151j  # no whole multiples of a last digit are in this ratio


def effects_of(ivp: InitialValueProblem, moving: dict[int, Array], is_rough: bool) -> dict[int, Array]:
    """For each entry of these leaves, about how far a change of 1 turns a state, or 0 if that is not known."""

    def probed(moved: dict[int, Array]) -> Array:
        return _probed(ivp, with_leaves(ivp.H, moved), is_rough)

    def modulus(slopes: Array) -> Array:
        # The third slope is a mix of the others, to rounding. That rounding shows the size of terms that cancel,
        # as in sin² + cos², and what is left of those must not be magnified.
        eps = max(ivp.eps, eps_of(slopes))
        rounding = abs(_MIX.real * slopes[0] + _MIX.imag * slopes[1] - slopes[2]) / (100 * eps)
        return jnp.maximum(jnp.hypot(abs(slopes[0]), abs(slopes[1])), rounding)

    if moving:
        with suppress(NotImplementedError, TypeError, ValueError):  # a user's function may allow forward mode only
            total, pull_back = jax.vjp(probed, moving)
            cotangents = np.array([1, 1j, _MIX], total.dtype)
            (slopes,) = jax.vmap(pull_back)(varying_like(jnp.asarray(cotangents), total))
            return jax.tree.map(modulus, slopes)
    return {index: jnp.zeros_like(leaf.real) for index, leaf in moving.items()}


def _probed(ivp: InitialValueProblem, H: Generator, is_rough: bool) -> Array:
    """A number with no unit that changes with every part of H and of its mass, at every time."""
    (first, last), (left, right) = ivp.ends, lax.stop_gradient(H.probes(ivp.v))
    if not is_rough:  # a smooth hill, on which a stiff part of H has no more effect than on the state
        hill = 0.01 + jnp.sin(jnp.linspace(0, np.pi, len(right), dtype=first.dtype)) ** 2
        right = jnp.zeros_like(right) + in_dtype_of(hill, right)[:, None]
    right /= len(right) ** 0.5
    span = in_dtype_of(last - first, right)
    of_mass = 0 if H.mass is None else (left.conj() * H.mass.product(right)).sum()
    if isinstance(H, Terms) and isinstance(ivp.method, Magnus) and ivp.method.solver is OwnSolve:
        return (left.conj() * OwnSolve(H.matrices[0]).solve(1j / span, right)).sum() / span + of_mass
    times, shares = _sampling(ivp)
    # With phases that look random, the terms add up to the root of the sum of their squares.
    weights = chirp(times.size, right.dtype, library=np) * in_dtype_of(jnp.sqrt(shares), right)
    return (weights * (span * H.entry(left, right, times))).sum() + of_mass


def _sampling(ivp: InitialValueProblem) -> tuple[Array, Array]:
    """Times that meet every pulse that is declared or scanned for, and the share of the run that each stands for."""
    first, last = ivp.ends
    cells = 1 if ivp.H.is_constant else cell_count(ivp) if None in ivp.H.orders else _CELLS_BESIDE_BREAKS
    times = first + cell_length(first, last, cells) * jnp.arange(cells, dtype=first.dtype)
    shares = jnp.full_like(times, 1 / times.size)
    if ivp.breaks is None:
        return times, shares
    edges = jnp.clip(ivp.breaks, first, last)
    lengths = jnp.diff(edges)
    return jnp.concatenate([times, edges[:-1] + lengths / 2]), jnp.concatenate([shares, lengths / (last - first)])
