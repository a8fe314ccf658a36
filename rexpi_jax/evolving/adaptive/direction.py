"""The one change of H and v whose derivative the steps must suit, in place of all that a caller may ask for.

Parameters come in any units, and a part of the change that is far smaller than another would go unseen. So each part is
scaled by its own effect, to turn the state by about one radian over the run.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.abstract import column_norms, total_norm
from ...operators.blocks import in_dtype_of
from ...operators.time_dependent import Terms
from ...runtime.arrays import eps_of, finite_or_zero, irregular, or_one
from ...runtime.chunks import in_chunks
from ...runtime.closures import capture, closures_in
from ...runtime.loops import combined_if_shared
from ...runtime.meshes import example_like
from .effects import effects_of
from .ivp import Direction, InitialValueProblem

_SMALL = 64  # up to this size, following every energy costs little
_PROBED_AT_ONCE = 16  # members of a batch


def follows_every_energy(ivp: InitialValueProblem) -> bool:
    """Steps without solves are about as short as the largest energy asks anyway."""
    return not ivp.method.solves or len(ivp.v) <= _SMALL


def smooth_indices(ivp: InitialValueProblem) -> frozenset[int]:
    """Of the leaves whose direction changes smoothly from row to row: v, and the entries of a large H.

    A rough one would make the steps follow every energy. So a derivative in these must be checked, by `refinement.py`.
    """
    if follows_every_energy(ivp):
        return frozenset()
    of_amplitudes = {*map(id, jax.tree.leaves(ivp.H.of_time))} if ivp.H.matrices else set()
    leaves = enumerate(jax.tree.leaves((ivp.H, ivp.v)))
    return frozenset(index for index, leaf in leaves if id(leaf) not in of_amplitudes and leaf.size >= len(ivp.v) - 1)


def direction_of(ivp: InitialValueProblem, perturbed: frozenset[int], is_higher: bool = False) -> Direction:
    """For the leaves of the problem at these indices. H's come first, and v comes next."""
    H, v = ivp.H, ivp.v
    leaves = jax.tree.leaves(H)
    closures = closures_in(H)
    moving = {index: leaf for index, leaf in enumerate(leaves) if index in perturbed}
    if not all(closure.has_forward_derivative for closure in closures):
        moving = {}
    is_rough, smooth = follows_every_energy(ivp), smooth_indices(ivp)
    of_functions = {*map(id, jax.tree.leaves(closures))}
    effects = in_chunks(partial(effects_of, is_rough=is_rough), _PROBED_AT_ONCE, ivp, moving)
    effects = combined_if_shared(_largest, effects, moving, H.of_time, ivp.ends)

    def change_of(index: int, leaf: Array) -> Array:
        may_be_rough = index not in smooth
        # The entries of a matrix share one unit, but those of an array of parameters need not.
        if may_be_rough and id(leaf) in of_functions:
            size = _inverse(effects[index] * leaf.size**0.5, abs(leaf))
        else:
            size = _inverse(total_norm(effects[index]), abs(leaf).max())
        return _pattern(index, leaf, may_be_rough) * in_dtype_of(size, leaf)

    changes = {index: change_of(index, leaf) if leaf.size else leaf for index, leaf in moving.items()}
    moved = {id(leaf) for index, leaf in enumerate(jax.tree.leaves(ivp)) if index in perturbed}
    moves = jnp.bool(id(ivp.listed) in moved), jnp.bool(id(ivp.breaks) in moved) if is_higher else None
    if len(leaves) not in perturbed:
        return Direction(changes, jnp.zeros_like(v), *moves)
    size = in_dtype_of(column_norms(v) / len(v) ** 0.5, v)[None]
    return Direction(changes, _pattern(len(leaves), v, is_rough) * (size if is_rough else v), *moves)


def nudged(value: Array, change: Array) -> Array:
    """The value, moved a little along its change: by far more than its rounding, but too little to shift a pulse."""
    most = eps_of(value) ** (1 / 3) * abs(lax.stop_gradient(value))
    change = lax.stop_gradient(change) / 100
    return value + in_dtype_of(jnp.where((most > 0) & (most < abs(change)), most / abs(change), 1), value) * change


def for_higher_derivatives(
    ivp: InitialValueProblem, indices: frozenset[int]
) -> tuple[InitialValueProblem, frozenset[int]]:
    """The same problem, but its function of t also has the derivative at nudged parameters. Also their new indices.

    Where a term and its first derivative both vanish, as b² does at 0, that shows the steps what it multiplies. One
    factor may be in the matrix. So the change of each matrix joins as a term, whose amplitude has only that derivative.
    """
    function, leaves = ivp.H.of_time, jax.tree.leaves(ivp)
    if function is None:
        return ivp, indices
    changes = {id(leaves[index]): change for index, change in direction_of(ivp, indices).H.items()}
    nudges = {id(leaf): nudged(leaf, changes[id(leaf)]) for leaf in jax.tree.leaves(function) if id(leaf) in changes}
    H, terms = ivp.H, ivp.H.matrices[1:]
    changed = [k for k, term in enumerate(terms) if any(id(leaf) in changes for leaf in jax.tree.leaves(term))]
    if isinstance(H, Terms):
        joining = jax.tree.map(lambda leaf: changes.get(id(leaf), leaf), [terms[k] for k in changed])
        H = replace(H, matrices=H.matrices + joining, orders=(*H.orders, *(H.orders[k] for k in changed)))

    def with_other_derivative(t: Array) -> Any:
        def blended(value: Array, other: Array) -> Array:
            if value.dtype.kind not in "fc":
                return value
            change = other - lax.stop_gradient(other)
            return jnp.append(value + change, change[np.array(changed)]) if changed else value + change

        def other(leaf: Array) -> Array:
            return nudges[id(leaf)] + (leaf - lax.stop_gradient(leaf)) if id(leaf) in nudges else leaf

        return jax.tree.map(blended, function(t), jax.tree.map(other, function)(t))

    ivp = replace(ivp, H=replace(H, of_time=capture(with_other_derivative, example_like(ivp.start, 0))))
    moving = {id(leaves[index]) for index in indices}
    return ivp, frozenset(index for index, leaf in enumerate(jax.tree.leaves(ivp)) if id(leaf) in moving)


def _largest(effects: dict[int, Array]) -> dict[int, Array]:
    """Over a batch, which then shares one direction and one scan."""
    return jax.tree.map(lambda effect: finite_or_zero(effect).max(axis=0, initial=0), effects)


def _inverse(effect: Array, value: Array) -> Array:
    """The change of a value that has an effect of 1, short of overflow. With no known effect, it is the value."""
    info = jnp.finfo(effect.dtype)
    largest = jnp.minimum(jnp.where(value > 0, value / float(info.eps) ** 2, np.inf), float(info.max) ** 0.75)
    is_known = (effect > 0) & jnp.isfinite(effect)
    return jnp.where(is_known, jnp.minimum(1 / effect, largest), or_one(value))


def _pattern(seed: int, like: Array, is_rough: bool) -> Array:
    """Return fixed numbers of a modulus near 1."""
    waves = irregular(like.real, seed)
    if not is_rough:
        waves = jnp.sin(
            sum((5 * axis / axis.size for axis in jnp.indices(like.shape, waves.dtype, True)), 0 * waves + seed)
        )
    return lax.complex(1 + waves / 2, 2 * waves**2 - 1) if like.dtype.kind == "c" else 1 + waves / 2
