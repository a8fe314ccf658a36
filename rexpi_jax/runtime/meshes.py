"""Computation follows the data: batches that are sharded, and the types that a mesh gives to arrays.

A mesh has axes of three types. Over an explicit one, an array's type says how it is sharded. Over an
automatic one, only the compiler knows. Over a manual one, inside `shard_map`, the type says whether it varies.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from .tracing import T, is_known, is_placed, is_traced, is_tracer, is_tracing, outside_trace, with_leaves

Spec: TypeAlias = tuple[str | tuple[str, ...] | None, ...]
"""For each axis of an array, the axes of the mesh that it is sharded over."""


def _arrays(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def varying_axes(*values: Any) -> frozenset[str]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in _arrays(values)))


def varying_over(axes: frozenset[str], tree: T) -> T:
    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def varying_like(tree: T, *others: Any) -> T:
    """`tree`, typed to vary wherever any of it or of `others` does, as the carry of a loop in `shard_map` must."""
    return varying_over(varying_axes(tree, others), tree)


def has_mesh(*values: Any) -> bool:
    return any(not jax.typeof(array).sharding.mesh.empty for array in _arrays(values))


def is_vmapped_over_mesh() -> bool:
    """Whether a caller's `vmap` runs over an axis of the mesh. `shard_map` then may not take that axis."""
    mesh, taken = jax.sharding.get_abstract_mesh(), []
    if mesh.empty or mesh.manual_axes:
        return False

    def look() -> None:
        taken.extend(jax.sharding.get_abstract_mesh().manual_axes)

    with suppress(ValueError):  # no axis is left to take
        jax.make_jaxpr(jax.shard_map(look, in_specs=(), out_specs=None))()
    return len(taken) < len(mesh.axis_names)


def _split_of(tree: Any, shape: tuple[int, ...]) -> NamedSharding | None:
    """How the leading axes `shape` are shared among devices, if they are."""
    layouts = [jax.typeof(array).sharding for array in _arrays(tree)]
    for layout in layouts:
        if any(spec := tuple(layout.spec)[: len(shape)]):
            return NamedSharding(layout.mesh, PartitionSpec(*spec))
    # The compiler would gather a loop's input, so automatic axes are dealt to the first batch axis that they divide.
    mesh = next((layout.mesh for layout in layouts if layout.mesh.auto_axes), None)
    if mesh is None or mesh.manual_axes or mesh.explicit_axes or math.prod(shape) < 2 or is_vmapped_over_mesh():
        return None
    names: list[tuple[str, ...]] = [() for _ in shape]
    for name in mesh.auto_axes:
        fits = (i for i, size in enumerate(shape) if size % math.prod(mesh.shape[n] for n in (*names[i], name)) == 0)
        if mesh.shape[name] > 1 and (axis := next(fits, None)) is not None:
            names[axis] += (name,)
    return NamedSharding(mesh, PartitionSpec(*(part or None for part in names))) if any(names) else None


def shard_by_shard(function: Callable[..., T], tree: Any, shape: tuple[int, ...], *common: Any) -> T:
    """`function(tree, shape, *common)` for a batch on the leading axes. Each device takes its own share of the
    batch, and all of `common`."""
    if (split := _split_of(tree, shape)) is None:
        if is_traced(tree, common) and not any(any(spec_of(array)) for array in _arrays((tree, common))):
            # A caller's `vmap` may hide a sharded axis.
            return left_to_compiler(lambda tree, common: function(tree, shape, *common), (), tree, common)
        return function(tree, shape, *common)

    def of_shard(shard: Any, common: tuple[Any, ...]) -> T:
        return function(shard, jax.tree.leaves(shard)[0].shape[: len(shape)], *common)

    if split.mesh.explicit_axes:
        tree, common = (
            jax.sharding.reshard(tree, split),
            jax.sharding.reshard(common, split.update(spec=PartitionSpec())),
        )
    specs = (split.spec, PartitionSpec())
    return jax.shard_map(of_shard, mesh=split.mesh, in_specs=specs, out_specs=split.spec)(tree, common)


def placement(*values: Any) -> Any | None:
    """The sharding of the committed array among these that has the most devices."""
    layouts = [leaf.sharding for leaf in jax.tree.leaves(values) if is_placed(leaf)]
    return max(layouts, key=lambda layout: layout.num_devices, default=None)


def colocated(tree: T, *anchors: Any) -> T:
    """The concrete arrays of `tree`, on the devices that the anchors are committed to, if there are any."""
    if (layout := placement(anchors)) is None or is_tracing():
        return tree
    whole = NamedSharding(layout.mesh, PartitionSpec()) if isinstance(layout, NamedSharding) else layout

    def moved(leaf: Any) -> Any:
        return (
            leaf if is_placed(leaf) and leaf.sharding.device_set == layout.device_set else jax.device_put(leaf, whole)
        )

    return jax.tree.map(moved, tree)


def on_device(tree: T) -> T:
    """With its NumPy arrays transferred once, rather than at each call."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), tree)


def copied(tree: T) -> T:
    """For what is kept. A caller may write to a NumPy array later, and `device_put` may share its memory."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def on_mesh(tree: T) -> T:
    """With every array typed for the context's explicit mesh. `vmap` cannot add a sharded axis to one that is not."""
    if explicit_mesh() is None:
        return tree
    return jax.tree.map(lambda leaf: leaf if _is_explicit(leaf) else jax.sharding.reshard(leaf, PartitionSpec()), tree)


def gathered(array: Any) -> np.ndarray:
    """A small concrete array on the host, even if other processes hold parts of it."""
    if not is_known(array):
        array = jax.jit(lax.stop_gradient, out_shardings=NamedSharding(array.sharding.mesh, PartitionSpec()))(array)
    return np.asarray(array)


def on_host(tree: T) -> T:
    """Return the tree with NumPy's arrays in place of all that are concrete. They should be small."""
    return jax.tree.map(lambda leaf: leaf if is_tracer(leaf) else gathered(leaf), tree)


def _automatic(mesh: Any) -> Any:
    types = tuple(AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    return mesh.update(axis_types=types)


def _is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def explicit_mesh(*values: object) -> AbstractMesh | None:
    """The abstract mesh of the context or of these arrays, if it has explicit axes."""
    return first_explicit_mesh(jax.typeof(array).sharding for array in _arrays(values))


def first_explicit_mesh(layouts: Iterable[NamedSharding]) -> AbstractMesh | None:
    meshes = (jax.sharding.get_abstract_mesh(), *(layout.mesh.abstract_mesh for layout in layouts))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _with_automatic_axes(leaf: Any) -> Any:
    if is_traced(leaf) or not _is_explicit(leaf):
        return leaf
    with outside_trace():
        return jax.device_put(leaf, NamedSharding(_automatic(leaf.sharding.mesh), leaf.sharding.spec))


@contextmanager
def running_now(*values: Any) -> Iterator[Any]:
    """`outside_trace`, with explicit axes made automatic. It gives the values, typed to match."""
    with outside_trace():
        context = jax.sharding.get_abstract_mesh()
        if any(map(_is_explicit, jax.tree.leaves(values))):  # a copy would lose what a matrix has found of itself
            values = jax.tree.map(_with_automatic_axes, values)
        # Even an empty mesh would make JAX compile again what other calls have compiled.
        with nullcontext() if context.empty else jax.sharding.use_abstract_mesh(_automatic(context)):
            yield values


def eagerly(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function now if no argument is traced, even inside a caller's `jit`. It then gives NumPy's arrays."""
    if is_traced(arguments):
        return function(*arguments)
    with running_now(*arguments) as concrete:
        return on_host(function(*concrete))


def left_to_compiler(function: Callable[..., T], spec: Spec | list[Spec], *arguments: Any) -> T:
    """`function`, which need not say how its steps are sharded over explicit axes.

    Its result has this `spec`, or is a list with one for each item.
    """

    def layout_on(mesh: Any) -> Any:
        if isinstance(spec, list):
            return [NamedSharding(mesh, PartitionSpec(*part)) for part in spec]
        return NamedSharding(mesh, PartitionSpec(*spec))

    if (mesh := explicit_mesh(arguments)) is None:
        return function(*arguments)
    if not is_tracing():
        layout = placement([leaf for leaf in jax.tree.leaves(arguments) if _is_explicit(leaf)])
        with running_now(*arguments) as automatic:
            result = function(*automatic)
        return jax.device_put(result, layout_on(layout.mesh if layout else jax.sharding.get_mesh()))
    automatic = jax.sharding.auto_axes(
        lambda arrays: function(*with_leaves(arguments, arrays)),
        axes=mesh.explicit_axes,
        out_sharding=layout_on(mesh),
    )
    leaves = jax.tree.leaves(arguments)
    return automatic({i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf) or _is_explicit(leaf)})


def spec_of(array: Any) -> Spec:
    """For each of its axes, the explicit axes of the mesh that it is sharded over."""
    return tuple(jax.typeof(array).sharding.spec) if _is_explicit(array) else (None,) * array.ndim


def example_like(array: Any, axes: int) -> jax.ShapeDtypeStruct:
    """The type of the first `axes` axes of an array."""
    if not _is_explicit(array) and not varying_axes(array):
        return jax.ShapeDtypeStruct(array.shape[:axes], array.dtype)
    kind = jax.typeof(array)
    layout = NamedSharding(kind.sharding.mesh, PartitionSpec(*spec_of(array)[:axes]))
    return jax.ShapeDtypeStruct(
        array.shape[:axes], array.dtype, sharding=layout, manual_axis_type=kind.manual_axis_type
    )


def in_types(function: Callable[..., T], mesh: Any | None, types: list[Any], *arguments: Any) -> T:
    """A function that was traced for arguments of these `types`, under this explicit mesh or none."""
    arguments = tuple(
        varying_over(kind.manual_axis_type.varying, value) for kind, value in zip(types, arguments, strict=True)
    )
    if mesh in (None, jax.sharding.get_abstract_mesh()):
        return function(*arguments)
    specs = tuple(kind.sharding.spec for kind in types)
    with jax.sharding.use_abstract_mesh(_automatic(mesh)):
        return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=specs)(*arguments)
