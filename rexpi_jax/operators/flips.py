"""The layout of a system of spins for products: each term flips some bits of the index, which needs no gather.

A CPU's vector registers take only real numbers that lie side by side. So a state of middle size is split into its real
and imaginary parts, and the terms into two groups. For each group the bits of the index are rotated until those that it
leaves alone are the lowest. Its terms then move whole runs of neighbours, which halves the time of a product.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.forms import unfused
from ..runtime.tracing import AnyArray, Scalar, static
from .blocks import added_at, multiplied, subtracted
from .kind import Kind

_MOST_MASKS = 32
_LEAST_FILL = 0.45  # an exchange of two spins acts on half of the states
_RUN_BITS = (5, 4)  # XLA does not vectorise a shorter run
# What repays splitting the state. From 4096 rows on, XLA shares the plain loop among the cores, which gains as much.
_SPLIT_BITS, _FEWEST_MASKS = (10, 11), 8


def few_masks(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """The sets of bits in which these rows differ from their columns, if they are few and common enough to pay."""
    if size.bit_count() != 1:
        return None
    masks = np.flatnonzero(np.bincount(rows ^ columns))
    return masks if 0 < masks.size <= _MOST_MASKS and rows.size >= _LEAST_FILL * masks.size * size else None


class _Group(NamedTuple):
    rotation: int  # the lowest bits of the index that move to its top
    masks: tuple[int, ...]  # before the rotation


def _grouped(masks: list[int], bits: int) -> tuple[int, tuple[_Group, ...]]:
    """How many of the lowest bits no term flips after its rotation, and the groups."""
    for run_bits in _RUN_BITS if bits in _SPLIT_BITS and len(masks) >= _FEWEST_MASKS else ():
        run = 2**run_bits - 1
        low, high = (tuple(mask for mask in masks if bool(mask & run) == is_low) for is_low in (True, False))
        for rotation in range(run_bits, bits - run_bits + 1):
            if not any(mask >> rotation & run for mask in low):
                return run_bits, tuple(group for group in (_Group(0, high), _Group(rotation, low)) if group.masks)
    return 0, (_Group(0, tuple(masks)),)


def _rotated(array: AnyArray, bits: int) -> AnyArray:
    """With these lowest bits of the last index moved to its top."""
    return array.reshape(*array.shape[:-1], -1, 2**bits).swapaxes(-1, -2).reshape(array.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Flips(Kind):
    """For each group and each of its masks, the entries in the rows i and the columns i xor mask, with i rotated."""

    diagonal: AnyArray
    values: list[list[AnyArray]]  # for each group: the real parts, and any imaginary ones
    groups: tuple[_Group, ...] = static()
    run_bits: int = static()

    @classmethod
    def of(cls, diagonal: AnyArray, rows: np.ndarray, columns: np.ndarray, values: AnyArray, masks: np.ndarray) -> Self:
        entries = added_at((masks.size, len(diagonal)), (np.searchsorted(masks, rows ^ columns), rows), values)
        run_bits, groups = _grouped(masks.tolist(), len(diagonal).bit_length() - 1)
        parts = [entries.real, entries.imag] if entries.dtype.kind == "c" else [entries]
        values_of = [
            [_rotated(part[np.searchsorted(masks, group.masks)], group.rotation) for part in parts] for group in groups
        ]
        return cls(diagonal, values_of, groups, run_bits)

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def _bits(self) -> int:
        return self.size.bit_length() - 1

    def product(self, block: Array) -> Array:
        states = jnp.asarray(block).T
        if not self.run_bits:
            images = [[part.reshape(states.shape) for part in _images(self, [self._by_bits(states)])[0]]]
        else:
            images = self._by_runs(states)
        terms = (1j * part if is_imaginary else part for parts in images for is_imaginary, part in enumerate(parts))
        return sum(terms, multiplied(self.diagonal[None], states)).T

    def _by_runs(self, states: Array) -> list[list[Array]]:
        """The image of the states under each part of each group."""
        is_complex = states.dtype.kind == "c"
        planes = jnp.stack([states.real, states.imag]) if is_complex else states
        rotated = [self._by_bits(_rotated(planes, group.rotation)) for group in self.groups]
        # XLA's loops follow the axes of a kernel's result, so the sums must not be fused with what flattens them.
        images = unfused(_images, self, rotated)

        def restored(group: _Group, image: Array) -> Array:
            parts = jnp.asarray(_rotated(image.reshape(planes.shape), self._bits - group.rotation))
            return lax.complex(*parts) if is_complex else parts

        pairs = zip(self.groups, images, strict=True)
        return [[restored(group, part) for part in parts] for group, parts in pairs]

    def _by_bits(self, array: AnyArray) -> Array:
        """With an axis for each bit of the last index, and one for a run."""
        return jnp.reshape(array, (*array.shape[:-1], *[2] * (self._bits - self.run_bits), 2**self.run_bits))

    def _flipped(self, group: _Group, values: AnyArray, spins: Array) -> Array:
        """Σ value · flipped state. A flip reverses the axis of its bit."""
        axes = self._bits - self.run_bits
        lead, bit_of_axis = spins.ndim - axes - 1, [(group.rotation - 1 - axis) % self._bits for axis in range(axes)]

        def term(row: AnyArray, mask: int) -> Array:
            flipped = [lead + axis for axis, bit in enumerate(bit_of_axis) if (mask >> bit) & 1]
            return multiplied(self._by_bits(row.reshape(*[1] * lead, -1)), lax.rev(spins, flipped))

        first, *others = (term(values[k], mask) for k, mask in enumerate(group.masks))
        return sum(others, first)

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))


@jax.jit
def _images(H: Flips, rotated: list[Array]) -> list[list[Array]]:
    groups = zip(H.groups, H.values, rotated, strict=True)
    return [[H._flipped(group, part, spins) for part in parts] for group, parts, spins in groups]
