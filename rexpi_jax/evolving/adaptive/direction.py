"""The one change of H and v whose derivative the steps must suit, in place of all that a caller may ask for.

Parameters come in any units, and a part of the change that is far smaller than another would go unseen. So each part is
scaled by its own effect, to turn the state by about one radian over the run. One reverse pass through a random sum of
H's entries and times gives all those effects at once.
"""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import in_dtype_of
from ...operators.kind import column_norms
from ...operators.time_dependent import Generator, Terms
from ...runtime.chunks import in_chunks
from ...runtime.closures import closures_in
from ...runtime.loops import combined_if_shared
from ...runtime.meshes import varying_like
from ...runtime.tracing import with_leaves
from ...shifted.own import OwnSolve
from .ivp import Direction, InitialValueProblem
from .magnus import Magnus
from .waveform import cell_count, cell_length

_SMALL = 64  # up to this size, following every energy costs little
_CELLS_BESIDE_BREAKS = 16  # where H is a polynomial between those
_PROBED_AT_ONCE = 16  # members of a batch
_MIX = 0.618034 + 0.786151j  # no whole multiples of a last digit are in this ratio


def follows_every_energy(ivp: InitialValueProblem) -> bool:
    return ivp.method.follows_whole_spectrum or len(ivp.v) <= _SMALL


def smooth_places(ivp: InitialValueProblem) -> frozenset[int]:
    """Of the leaves whose direction changes smoothly from row to row: v, and the entries of a large H.

    A rough one would make the steps follow every energy. So a derivative in these must be checked, by `refinement.py`.
    """
    if follows_every_energy(ivp):
        return frozenset()
    of_amplitudes = {*map(id, jax.tree.leaves(ivp.H.amplitudes))} if isinstance(ivp.H, Terms) else set()
    leaves = enumerate(jax.tree.leaves((ivp.H, ivp.v)))
    return frozenset(place for place, leaf in leaves if id(leaf) not in of_amplitudes and leaf.size >= len(ivp.v) - 1)


def direction_of(ivp: InitialValueProblem, perturbed: frozenset[int]) -> Direction:
    """For the leaves of the problem at these places. H's come first, and v comes next."""
    H, v = ivp.H, ivp.v
    leaves = jax.tree.leaves(H)
    closures = closures_in(H)
    moving = {place: leaf for place, leaf in enumerate(leaves) if place in perturbed}
    if not all(closure.has_forward_derivative for closure in closures):
        moving = {}
    is_rough, smooth = follows_every_energy(ivp), smooth_places(ivp)
    of_functions = {*map(id, jax.tree.leaves(closures))}
    effects = in_chunks(partial(_effects, is_rough=is_rough), _PROBED_AT_ONCE, ivp, moving)
    effects = combined_if_shared(_largest, effects, moving, H.of_time, ivp.ends)

    def change_of(place: int, leaf: Array) -> Array:
        may_be_rough = place not in smooth
        # The entries of a matrix share one unit, but those of an array of parameters need not.
        if may_be_rough and id(leaf) in of_functions:
            size = _inverse(effects[place] * leaf.size**0.5, abs(leaf))
        else:
            size = _inverse(column_norms(effects[place].reshape(-1, 1), None)[0], abs(leaf).max())
        return _pattern(place, leaf, may_be_rough) * in_dtype_of(size, leaf)

    changes = {place: change_of(place, leaf) if leaf.size else leaf for place, leaf in moving.items()}
    if len(leaves) not in perturbed:
        return Direction(changes, jnp.zeros_like(v))
    size = in_dtype_of(column_norms(v, None) / len(v) ** 0.5, v)[None]
    return Direction(changes, _pattern(len(leaves), v, is_rough) * (size if is_rough else v))


def _largest(effects: dict[int, Array]) -> dict[int, Array]:
    """Over a batch, which then shares one direction and one scan."""
    return jax.tree.map(lambda effect: jnp.where(jnp.isfinite(effect), effect, 0).max(axis=0, initial=0), effects)


def _inverse(effect: Array, value: Array) -> Array:
    """The change of a value that has an effect of 1, short of overflow. With no known effect, it is the value."""
    info = jnp.finfo(effect.dtype)
    largest = jnp.minimum(jnp.where(value > 0, value / float(info.eps) ** 2, np.inf), float(info.max) ** 0.75)
    is_known = (effect > 0) & jnp.isfinite(effect)
    return jnp.where(is_known, jnp.minimum(1 / effect, largest), jnp.where(value > 0, value, 1))


def _effects(ivp: InitialValueProblem, moving: dict[int, Array], is_rough: bool) -> dict[int, Array]:
    """For each entry of these leaves, about how far a change of 1 turns a state, or 0 if that is not known."""

    def probed(moved: dict[int, Array]) -> Array:
        return _probed(ivp, with_leaves(ivp.H, moved), is_rough)

    def modulus(slopes: Array) -> Array:
        # The third slope is a mix of the others, to rounding. That rounding shows the size of terms that cancel,
        # as in sin² + cos², and what is left of those must not be magnified.
        eps = max(ivp.eps, float(jnp.finfo(slopes.dtype).eps))
        rounding = abs(_MIX.real * slopes[0] + _MIX.imag * slopes[1] - slopes[2]) / (100 * eps)
        return jnp.maximum(jnp.hypot(abs(slopes[0]), abs(slopes[1])), rounding)

    if moving:
        with suppress(NotImplementedError, TypeError, ValueError):  # a user's function may allow forward mode only
            total, pull_back = jax.vjp(probed, moving)
            cotangents = np.array([1, 1j, _MIX], total.dtype)
            (slopes,) = jax.vmap(pull_back)(varying_like(jnp.asarray(cotangents), total))
            return jax.tree.map(modulus, slopes)
    return {place: jnp.zeros_like(leaf.real) for place, leaf in moving.items()}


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
    weights = _random_signs(times.size, right.dtype) * in_dtype_of(jnp.sqrt(shares), right)
    return (weights * (span * H.entry(left, right, times))).sum() + of_mass


def _random_signs(count: int, dtype: np.dtype) -> Array:
    """(±1 ± i) / √2, from two bits of a hash of the index. A sine for each would cost more than sampling H."""
    hashed = jnp.arange(1, count + 1, dtype=np.uint32)
    for _ in range(2):
        hashed = (hashed ^ hashed >> 15) * np.uint32(2654435761)
    real = np.finfo(dtype).dtype
    return lax.complex(*(((hashed >> bit & 1).astype(real) - 0.5) * 2**0.5 for bit in (30, 31)))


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


def _pattern(seed: int, like: Array, is_rough: bool) -> Array:
    """Fixed numbers of a modulus near 1."""
    real, offset = like.real.dtype, float(np.random.default_rng(seed).uniform(0, 2 * np.pi))
    if is_rough:
        angles = offset + 0.7391 * jnp.arange(like.size, dtype=real).reshape(like.shape) ** 2
    else:
        angles = sum((5 * axis / axis.size for axis in jnp.indices(like.shape, real, True)), jnp.asarray(offset, real))
    pattern = jnp.broadcast_to(1 + jnp.sin(angles) / 2, like.shape)
    return jnp.zeros_like(like) + (lax.complex(pattern, jnp.cos(angles)) if like.dtype.kind == "c" else pattern)
