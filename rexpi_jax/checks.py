"""Turn what a user passes into arrays, or say what is wrong with it.

Concrete values are checked on the host, before anything compiles. Traced ones pass through.
"""

import inspect
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .runtime.batches import Batched
from .runtime.meshes import colocated, gathered
from .runtime.tracing import is_known, is_placed, is_traced, is_tracer, is_tracing, outside_trace

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""A number, an array, or nested lists of them."""

MAX_DEGREE = 65536
MAX_DENSE_DEGREE = 8192  # for what needs n² memory, and for float32, in which higher degrees keep no digits


def working_dtype(dtype: Any, offer_float32: bool = True) -> np.dtype:
    """float32 or float64, provided that JAX will keep it."""
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise TypeError(f"dtype must be jnp.float64 or jnp.float32, not {dtype!r}.")
    if jax.dtypes.canonicalize_dtype(chosen) != chosen:
        raise ValueError(
            'This needs float64, which JAX has switched off. Add jax.config.update("jax_enable_x64", True) at start-up'
            + (", or pass dtype=jnp.float32 for about five digits." if offer_float32 else ".")
        )
    return chosen


def numeric(name: str, value: Any, kinds: str = "iuf") -> Any:
    """An array of one of these dtype kinds: NumPy's, unless `value` is traced or committed to its devices."""
    wanted = "a number or an array of numbers" if "c" in kinds else "a real number or an array of real numbers"
    array: Any = value
    stays = is_placed(value) and not (is_tracing() and is_known(value))  # a trace would embed it anyway
    if not stays and not is_tracer(value):
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except ValueError:
            raise ValueError(f"{name} must be {wanted}, but its rows differ in length.") from None
    if array.dtype == object and all(type(item) in (int, float) for item in array.flat):
        array = np.array(np.clip(array, -1e300, 1e300), float)  # whole numbers too long for int64
    if array.dtype == jnp.bfloat16:
        array = array.astype(np.float32)
    if array.dtype.kind not in kinds:
        shown = f"an array of {array.dtype}" if array.ndim or is_traced(array) else repr(array.item())
        is_long = array.dtype == object and not array.ndim and hasattr(array.item(), "__float__")
        remedy = f" Convert this {type(array.item()).__name__} with float()." if is_long else ""
        raise TypeError(f"{name} must be {wanted}, not {shown}.{remedy}")
    return array


def require(holds: Any, name: str, values: Any, demand: str, remedy: str = "") -> None:
    """Raise a ValueError that shows the first entry of `values` for which `holds` is false."""
    if holds is np.True_ or holds.all():  # the first test saves microseconds on each number of a call
        return
    where = tuple(int(i) for i in np.argwhere(~holds)[0])
    label = f"{name}[{', '.join(map(str, where))}]" if where else name
    found = np.broadcast_to(values, holds.shape)[where]
    raise ValueError(f"{name} must be {demand}, but {label} is {found:.15g}. {remedy}".strip())


def finite(name: str, value: Any, kinds: str = "iuf") -> Any:
    array = numeric(name, value, kinds)
    if not is_traced(array) and not all_finite(array):
        require(np.isfinite(gathered(array)), name, gathered(array), "finite")
    return array


def all_finite(array: Any) -> bool:
    """Of a concrete array, which is not copied to the host if it is committed to its devices."""
    if not is_placed(array):
        return bool(np.isfinite(array).all())
    with outside_trace():
        return bool(jnp.isfinite(array).all())


def finite_on_host(name: str, value: Any, kinds: str = "iuf") -> Any:
    """For what is planned with, such as times and the entries of H."""
    return finite(name, gathered(value) if is_placed(value) else value, kinds)


def instants(name: str, value: Any) -> Any:
    """Times, as a copy in floating point. Rounding a whole number would change its distance from others."""
    given = finite_on_host(name, value)
    times = given.astype(given.dtype if given.dtype.kind == "f" else float)
    if is_traced(given):
        return times if times.dtype == given.dtype else times * nan_unless(times.astype(given.dtype) == given, float)
    if np.abs(times).max(initial=0) >= 2**53:
        exact = [np.asarray(item).item() for item in np.array(value, object).flat]
        is_exact = np.equal(np.array(exact, object).reshape(times.shape), times.astype(object))
        require(is_exact, name, times, "exact in float64", "Count time from a nearer origin, or pass floats.")
    return times


def degree_limit(dtype: Any) -> int:
    return MAX_DEGREE if dtype == np.float64 else MAX_DENSE_DEGREE


def degrees(value: Any, dtype: Any, name: str = "degree") -> Any:
    given = numeric(name, value)
    if is_known(given):
        array = np.asarray(given)
        if array.dtype.kind == "f":
            hint = "The degree is the first argument: are two of them swapped?"
            require(array == np.floor(array), name, array, "a whole number", hint)
        limit = degree_limit(dtype)
        require(
            (array >= 0) & (array <= limit),
            name,
            array,
            f"between 0 and {limit}" + " in float32" * (limit < MAX_DEGREE),
        )
    return given


def tolerance(value: Any, name: str = "tol") -> Any:
    given = numeric(name, value)
    if is_known(given):
        array = np.asarray(given)
        require((array > 0) & (array < 1), name, array, "between 0 and 1, both excluded")
    return given


def state_tolerance(given: float | None, dtype: np.dtype) -> float:
    if given is None:
        return 1e-10 if dtype == np.float64 else 1e-4
    return scalar("tol", tolerance(given))


def scalar(name: str, value: Any) -> float:
    """One finite number that is known before tracing."""
    if is_traced(value):
        raise TypeError(f"{name} must be a plain number, not a traced one. Mark it as static under jit.")
    array = finite_on_host(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def count(name: str, value: Any, least: int, most: int = 10**9) -> int:
    """A whole number that is known before tracing."""
    if type(value) is int and least <= value <= most:
        return value
    array = np.asarray(scalar(name, value))
    whole = (array == np.floor(array)) & (array >= least) & (array <= most)
    require(whole, name, array, f"a whole number between {least} and {most}")
    return int(array)


def one_degree(value: Any) -> int:
    """A degree that fixes the sizes of n² arrays, so neither a batch nor traced."""
    degree = np.asarray(scalar("degree", value))
    require((degree >= 0) & (degree <= MAX_DENSE_DEGREE), "degree", degree, f"between 0 and {MAX_DENSE_DEGREE}")
    return int(degrees(degree, np.float64))


def require_dense_degree(subject: str, max_degree: int) -> None:
    if max_degree > MAX_DENSE_DEGREE:
        raise ValueError(
            f"{subject} would need memory that grows as the degree squared, so the degree and max_degree must be at "
            f"most {MAX_DENSE_DEGREE}, not {max_degree}."
        )


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values()) if any(shapes.values()) else ()
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The shapes of {listed} do not broadcast. For every pair, give one a new axis: [:, None]."
        ) from None


def degree_bound(degree: Any, max_degree: Any, dtype: Any) -> int:
    """The static degree that fixes the shapes of the results."""
    degree = gathered(degree) if is_placed(degree) else degree
    if max_degree is None:
        if is_traced(degree):
            raise TypeError(
                "A traced degree needs max_degree, a plain integer that bounds it and fixes the array sizes."
            )
        return int(degree.max(initial=0))
    bound = count("max_degree", max_degree, 0, degree_limit(dtype))
    if not is_traced(degree):
        require(degree <= bound, "degree", degree, f"at most max_degree = {bound}")
    return bound


def points_for(batch: Batched, name: str, points: Any, dtype: np.dtype) -> Array:
    """A user's points at which to evaluate a batch, on its devices."""
    points = numeric(name, points, "iufc" if dtype.kind == "c" else "iuf").astype(dtype)
    return colocated(points, batch, points)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def nan_unless(holds: Any, dtype: Any) -> jax.Array:
    """1 or NaN. As a factor it spoils the derivatives too, which a `where` on the result would set to 0."""
    return jnp.where(holds, 1, jnp.nan).astype(dtype)


def warn(message: str) -> None:
    """A RuntimeWarning at the user's line, which is the first outside this package and JAX."""
    ours = tuple(str(Path(file).parent) + os.sep for file in (__file__, jax.__file__))
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)
