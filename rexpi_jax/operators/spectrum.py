"""What a few products tell about the spectrum of a concrete H, and about a state's place in it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from ..linear.sparse_lu import symmetric_lu
from ..runtime.meshes import gathered
from .kind import Kind, Matrix, like

STEPS = 40
# After 40 steps from a random start, the chance that an end lies further out is below 2e-6 √size
# (Kuczyński and Woźniakowski 1992).
_MARGIN = 0.03


class NotHermitian(ValueError):
    """A product showed it. `rates` are the imaginary parts of x†Hx that were seen."""

    def __init__(self, rates: np.ndarray) -> None:
        worst = rates[np.abs(rates).argmax()]
        super().__init__(f"H must be Hermitian, but for a unit vector x, vdot(x, H x) has imaginary part {worst:.3g}.")
        self.rates, self.is_loss = rates, rates.max() <= 1e-6 * abs(worst)


@jax.jit
def _recurrence(H: Kind, start: Array, steps: Array) -> Array:
    """The diagonal and the off-diagonal of H in the Krylov space of one column."""

    def unit(x: Array) -> tuple[Array, Array]:
        largest = jnp.abs(x).max()
        x = x / like(jnp.where(largest > 0, largest, 1), x)
        norm = jnp.sqrt(H.inner(x, x)[0].real)
        return x / like(jnp.where(norm > 0, norm, 1), x), like(norm * largest, x)

    def extend(i: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        previous, vector, beta, table = state
        image = H.product(vector) - beta * previous
        alpha = H.inner(vector, image)[0]
        following, beta = unit(image - alpha * vector)
        return vector, following, beta, table.at[i].set(jnp.stack([alpha, beta]))

    state = (jnp.zeros_like(start), unit(start)[0], jnp.zeros((), start.dtype), jnp.zeros((STEPS, 2), start.dtype))
    return lax.fori_loop(0, steps, extend, state)[3]


def _recurrence_on_host(matrix: Any, mass: Any, start: np.ndarray, steps: int) -> np.ndarray:
    """The same with NumPy, which compiles nothing."""
    from scipy import linalg

    dtype = np.result_type(*(part.dtype for part in (start, matrix, mass) if part is not None))
    solve = (lambda b: b) if mass is None else _solver(mass.astype(dtype))

    def unit(x: np.ndarray) -> tuple[np.ndarray, float]:
        norm = linalg.norm(x)  # SciPy's does not overflow
        if norm and mass is not None:
            norm *= np.vdot(x / norm, mass @ (x / norm)).real ** 0.5
        return x / (norm or 1), norm

    vector, beta, table = unit(start.astype(dtype))[0], 0.0, np.zeros((steps, 2), complex)
    previous = 0 * vector
    for row in table:
        image = matrix @ vector
        alpha = (vector.conj() * image).sum()
        previous, (vector, beta) = vector, unit(solve(image) - alpha * vector - beta * previous)
        row[:] = alpha, beta
    return table


def _solver(mass: Any) -> Callable[[np.ndarray], np.ndarray]:
    from scipy import linalg

    if isinstance(mass, np.ndarray):
        return partial(linalg.cho_solve, linalg.cho_factor(mass))
    return symmetric_lu(mass).solve


def _coefficients(H: Kind, start: Any, steps: int) -> tuple[np.ndarray, np.ndarray]:
    if (matrices := H.host_matrices()) is not None:
        table = _recurrence_on_host(*matrices, gathered(start)[:, 0], steps)
    else:
        table = gathered(_recurrence(H.for_products(), start, np.int32(steps))).astype(complex)[:steps]
    if not np.isfinite(table[0]).all():
        raise ValueError("The product of H with a vector must be finite, but it is not.")
    return table[:, 0], table[:, 1].real


def mean_and_spread(H: Kind, column: Any) -> tuple[float, float]:
    """The mean and the standard deviation of a state's energy."""
    alpha, beta = _coefficients(H, column, 1)
    return float(alpha[0].real), float(beta[0])


def _random_column(size: int, dtype: np.dtype, layout: Any | None) -> Any:
    def part(index: Any) -> np.ndarray:
        first, end, _ = index[0].indices(size)
        return (
            np.random.default_rng(first)
            .standard_normal((end - first, 2), dtype)
            .view(np.result_type(dtype, np.complex64))
        )

    if isinstance(layout, NamedSharding):
        layout = layout.update(spec=PartitionSpec(*tuple(layout.spec)[:1]))
    return part((slice(None),)) if layout is None else jax.make_array_from_callback((size, 1), layout, part)


def spectrum_bounds(H: Kind, dtype: np.dtype, layout: Any | None = None) -> tuple[float, float]:
    """An interval that very likely holds the spectrum. It is no proof. `layout` is the sharding of the states."""
    start = _random_column(H.size, dtype, layout if H.host_matrices() is None else None)
    # A real start suits a Hermitian matrix, but would hide what a real function lacks of being Hermitian.
    alpha, beta = _coefficients(H, start.real if isinstance(H, Matrix) else start, min(STEPS, H.size))
    eps = np.finfo(dtype).eps
    rounding = eps**0.5 * np.maximum.accumulate(beta) + 100 * eps * abs(alpha[0])
    count = next(iter(np.flatnonzero(~(beta > rounding)) + 1), beta.size)  # where the space closes
    alpha, beta = alpha[:count], beta[:count]
    if H.host_matrices() is None and abs(alpha.imag).max() > 1000 * eps * (abs(alpha).max() + beta.max()):
        raise NotHermitian(alpha.imag)
    ritz = np.linalg.eigvalsh(np.diag(alpha.real) + np.diag(beta[:-1], -1))
    margin = _MARGIN * (ritz[-1] - ritz[0]) + rounding[count - 1]
    return float(ritz[0] - margin), float(ritz[-1] + margin)
