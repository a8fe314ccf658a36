"""Read `observe`: nothing, a function of (t, state), or a list of matrices."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..operators.observers import Expectations, Observation, Observer, States
from ..operators.sums import for_products, require_products
from ..runtime.closures import UNTRACEABLE, capture
from ..runtime.meshes import example_like
from ..runtime.tracing import AnyArray
from .annotations import ConstantH
from .convert import as_kind
from .driven import is_time_dependent

Observe: TypeAlias = Callable[[Array, Array], Any] | Sequence[ConstantH] | None


def as_observer(observe: Observe, v: AnyArray, dtype: np.dtype) -> Observer:
    if observe is None:
        return States(v.shape)
    if isinstance(observe, list | tuple):
        matrices = [as_kind(matrix, v, dtype, f"observe[{k}]") for k, matrix in enumerate(observe)]
        require_products(matrices)
        return Expectations(for_products(matrices), v.shape)
    if not callable(observe) or not is_time_dependent(observe):
        raise TypeError(
            f"observe must be a function of (t, state) or a list of matrices, not a {type(observe).__name__}. "
            "For one matrix A, pass [A]."
        )

    def as_arrays(t: Array, state: Array) -> Any:
        return jax.tree.map(jnp.asarray, observe(t, state))

    try:
        return Observation(capture(as_arrays, jax.ShapeDtypeStruct((), dtype), example_like(v, v.ndim)), v.shape)
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace observe. Write it with jax.numpy in place of NumPy or SciPy. "
            "For expectation values, pass the list of their matrices."
        ) from error
