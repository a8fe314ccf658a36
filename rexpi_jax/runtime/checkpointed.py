"""A loop whose count is traced, and which can be differentiated in both modes and to any order.

JAX reverses only loops of a fixed length, and keeps a value for each iteration. Here the way back goes from
checkpoints.

Write the number of an iteration with L digits in the base b, and keep its carry in the slot that is the sum of those
digits. Going forwards then overwrites nothing that is still needed. L (b - 1) + 1 slots serve b^L iterations, and the
way back takes each iteration again L times. The loop takes the fewest digits that its slots allow.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import most_in_batch
from .meshes import on_mesh, varying_like
from .primitives import Linear, linear_map, opaque
from .tracing import Scalar, Tangents, derivative_along, inexact_leaves, perturbed, tangent_of, with_leaves

Parameters = TypeVar("Parameters")
Carry = TypeVar("Carry")
Sums = TypeVar("Sums")
Body: TypeAlias = Callable[[Parameters, Carry, Sums, Array], tuple[Carry, Sums]]

_MOST_ITERATIONS = np.iinfo(np.int32).max
_SHORT = 128
_FEWEST_SLOTS, _MOST_SLOTS, _CHECKPOINT_BYTES = 48, 1024, 2**23


class _Loop(NamedTuple):
    body: Body
    most_iterations: int


class _Inputs(NamedTuple):
    parameters: Any
    carry: Any
    totals: Any
    iterations: Array


def checkpointed_loop(
    body: Body[Parameters, Carry, Sums],
    parameters: Parameters,
    carry: Carry,
    totals: Sums,
    count: Scalar | int,
    most_iterations: int = _MOST_ITERATIONS,
) -> tuple[Carry, Sums]:
    """`carry, totals = body(parameters, carry, totals, number)` for each number below `count`.

    The body must close over no arrays. What has a derivative it may only add to the totals, so that no
    checkpoint needs them. A batch takes the largest count of its members, and the surplus iterations must do no harm.
    A small bound `most_iterations` saves memory.
    """
    iterations = most_in_batch(jnp.asarray(count, np.int32))
    return _looped(
        _Loop(body, most_iterations),
        _Inputs(*varying_like(on_mesh((parameters, carry, totals)), iterations), iterations),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _looped(loop: _Loop, inputs: _Inputs) -> tuple[Any, Any]:
    """Run the loop as one primitive, so that `vmap` batches its results as it does those of its JVP rule."""
    return opaque(partial(_forwards, loop), inputs)


def _forwards(loop: _Loop, inputs: _Inputs) -> tuple[Any, Any]:
    def iterate(number: Array, values: tuple[Any, Any]) -> tuple[Any, Any]:
        return loop.body(inputs.parameters, *values, number)

    return lax.fori_loop(np.int32(0), inputs.iterations, iterate, (inputs.carry, inputs.totals))


def _looped_jvp(loop: _Loop, primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> tuple[Any, Any]:
    (inputs,), changes = primals, perturbed(*tangents)
    ends = opaque(partial(_looped, loop), inputs)
    moved = linear_map(_derivative(loop, tuple(changes)), inputs, changes, like=inexact_leaves(ends))
    return ends, tangent_of(ends, moved)


_looped.defjvp(_looped_jvp, symbolic_zeros=True)


def _derivative(loop: _Loop, indices: tuple[int, ...]) -> Linear:
    """Return the derivative in the inputs at these indices. It keeps only the inputs."""
    return Linear(partial(_pushed_forward, loop), partial(_pulled_back, loop, indices))


def _split(inputs: _Inputs, changes: Tangents) -> tuple[Tangents, Tangents]:
    """The changes of the parameters, and those of the carry and the totals together, by their own indices."""
    first = len(jax.tree.leaves(inputs.parameters))
    of_parameters = {index: change for index, change in changes.items() if index < first}
    return of_parameters, {index - first: change for index, change in changes.items() if index >= first}


def _pushed_forward(loop: _Loop, inputs: _Inputs, changes: Tangents) -> Tangents:
    """The changes of the final carry and totals, by a loop that takes them along."""

    def body(parameters: Any, carry: Any, totals: Any, number: Array) -> Any:
        values, moves = zip(parameters, carry, totals, strict=True)
        results, changes = derivative_along(lambda values: loop.body(*values, number), values, _joined(values, moves))
        return tuple(zip(results, map(inexact_leaves, changes), strict=True))

    of_parameters, given = _split(inputs, changes)
    values = inputs.carry, inputs.totals
    moves = map(inexact_leaves, with_leaves(jax.tree.map(jnp.zeros_like, values), given))
    carry, totals = zip(values, moves, strict=True)
    carry, totals = checkpointed_loop(
        body, (inputs.parameters, of_parameters), carry, totals, inputs.iterations, loop.most_iterations
    )
    return _joined(values, (carry[1], totals[1]))


def _joined(trees: tuple[Any, ...], changes: tuple[Tangents, ...]) -> Tangents:
    """The changes of several pytrees, by their indices in the tuple of those."""
    joined: Tangents = {}
    first = 0
    for tree, own in zip(trees, changes, strict=True):
        joined |= {first + index: change for index, change in own.items()}
        first += len(jax.tree.leaves(tree))
    return joined


class _Digits(NamedTuple):
    """The system in which iterations are numbered."""

    base: Array
    worths: Array  # of each digit

    @classmethod
    def of(cls, slots: int, count: Array) -> "_Digits":
        """Take the fewest digits that can number this many iterations."""
        digits = np.arange(1, min(slots, 32))
        bases = (slots - 1) // digits + 1
        powers = np.minimum(bases[:, None] ** np.arange(32.0), _MOST_ITERATIONS).astype(np.int32)
        fewest = jnp.argmax(count <= powers[digits - 1, digits])
        return cls(jnp.asarray(bases, np.int32)[fewest], jnp.asarray(powers)[fewest])

    def slot(self, number: Array) -> Array:
        return lax.rem(lax.div(number, self.worths), self.base).sum(dtype=np.int32)

    def last_kept(self, number: Array) -> Array:
        """The latest iteration up to this one whose carry is still kept when the way back has just left the next."""
        following = number + 1
        return following - jnp.where(lax.rem(following, self.worths) == 0, self.worths, 1).max()


def _slot_count(loop: _Loop, carry: Any) -> int:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    affordable = min(max(_CHECKPOINT_BYTES // max(size, 1), _FEWEST_SLOTS), _MOST_SLOTS)
    # A short loop mostly ends far below its bound. A longer one gets the slots for two digits.
    is_short = loop.most_iterations <= _SHORT
    return min(
        affordable, loop.most_iterations.bit_length() + 1 if is_short else 2 * math.isqrt(loop.most_iterations) + 1
    )


def _stored(checkpoints: Any, slot: Array, carry: Any) -> Any:
    return jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, slot, 0), checkpoints, carry)


def _restored(checkpoints: Any, slot: Array) -> Any:
    return jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, slot, keepdims=False), checkpoints)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _pulled_back(loop: _Loop, indices: tuple[int, ...], inputs: _Inputs, cotangents: Tangents) -> Tangents:
    """Return the cotangents of the inputs at these indices, from those of the final carry and totals."""
    return opaque(partial(_backwards, loop, indices), inputs, cotangents)


def _backwards(loop: _Loop, indices: tuple[int, ...], inputs: _Inputs, cotangents: Tangents) -> Tangents:
    (parameters, carry, totals, count), slots = inputs, _slot_count(loop, inputs.carry)
    digits, leaves = _Digits.of(slots, count), jax.tree.leaves(inputs)
    moving, first = _split(inputs, {index: leaves[index] for index in indices})[0], len(jax.tree.leaves(inputs.carry))
    of_carry = {index: cotangent for index, cotangent in cotangents.items() if index < first}
    of_totals = {index - first: cotangent for index, cotangent in cotangents.items() if index >= first}

    def take_again(number: Array, values: tuple[Any, Any]) -> tuple[Any, Any]:
        carry = loop.body(parameters, values[0], totals, number)[0]
        return carry, _stored(values[1], digits.slot(number + 1), carry)

    def go_back(done: Array, values: tuple[Tangents, Tangents, Any]) -> tuple[Tangents, Tangents, Any]:
        (of_parameters, of_carry, checkpoints), number = values, count - 1 - done
        kept = jnp.where(done == 0, 0, digits.last_kept(number))
        carry, checkpoints = lax.fori_loop(
            kept, number, take_again, (_restored(checkpoints, digits.slot(kept)), checkpoints)
        )

        def body(moved: Tangents, moved_carry: Tangents) -> tuple[Tangents, ...]:
            results = loop.body(with_leaves(parameters, moved), with_leaves(carry, moved_carry), totals, number)
            return tuple(map(inexact_leaves, results))

        added, of_carry = jax.vjp(body, moving, inexact_leaves(carry))[1]((of_carry, of_totals))
        return jax.tree.map(jnp.add, of_parameters, added), of_carry, checkpoints

    checkpoints = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), carry)
    start = jax.tree.map(jnp.zeros_like, moving), of_carry, checkpoints
    of_parameters, of_carry, _ = lax.fori_loop(np.int32(0), count, go_back, start)
    found = _joined(inputs[:3], (of_parameters, of_carry, of_totals))
    return {index: found[index] for index in indices}


def _pulled_back_jvp(loop: _Loop, indices: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Tangents, Tangents]:
    """The pullback is the gradient of ⟨w, f(x)⟩ in the inputs x, for the cotangents w.

    It is linear in w. Its derivative in x is a block of the Hessian, with rows at `indices` and columns where x
    changes. The transpose of that block is the one with its rows and columns exchanged.
    """
    (inputs, cotangents), changes = primals, perturbed(tangents[0])

    def hessian(rows: tuple[int, ...], kept: tuple[_Inputs, Tangents], direction: Tangents) -> Tangents:
        """The gradient of ⟨w, f′(x) direction⟩ at these indices."""
        return Linear.derivative_of(lambda inputs: _pushed_forward(loop, inputs, direction), rows).transposed(*kept)

    value = opaque(partial(_pulled_back, loop, indices), *primals)
    moved = jax.tree.map(jnp.zeros_like, value)
    if changes:
        moved = linear_map(
            Linear(partial(hessian, indices), partial(hessian, tuple(changes))), (inputs, cotangents), changes
        )
    if of_cotangents := perturbed(tangents[1]):
        change = with_leaves(jax.tree.map(jnp.zeros_like, cotangents), of_cotangents)
        moved = jax.tree.map(jnp.add, moved, linear_map(_derivative(loop, indices).T, inputs, change))
    return value, moved


_pulled_back.defjvp(_pulled_back_jvp, symbolic_zeros=True)
