"""What a few products tell about the spectrum of H, and about a state's place in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from ..linear import lanczos
from ..runtime.loops import when_any
from ..runtime.meshes import gathered
from ..runtime.tracing import AnyArray
from .blocks import chirp
from .kind import Kind, Matrix

# After 40 steps from a random start, the chance that an end lies further out is below 2e-6 √size
# (Kuczyński and Woźniakowski 1992).
_MARGIN = 0.03


class Spectrum(NamedTuple):
    bounds: tuple[float, float]  # which very likely hold the energies. They are no proof.
    skew: np.ndarray | None  # Im x†Hx for some unit vectors x, if those show that a matrix-free H is not Hermitian


def _coefficients(H: Kind, start: AnyArray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    if (matrices := H.host_matrices()) is not None:
        found = lanczos.on_host(*matrices, gathered(start)[:, 0], steps)
    else:
        found = lanczos.on_device(H.for_products(), start, np.int32(steps))
    alpha, beta = (gathered(entries).astype(complex)[:steps] for entries in found)
    if not np.isfinite([alpha[0], beta[0]]).all():
        raise ValueError("The product of H with a vector must be finite, but it is not.")
    return alpha, beta.real


def mean_and_spread(H: Kind, column: AnyArray) -> tuple[float, float]:
    """The mean and the standard deviation of a state's energy."""
    alpha, beta = _coefficients(H, column, 1)
    return float(alpha[0].real), float(beta[0])


def _random_column(size: int, dtype: np.dtype, layout: jax.sharding.Sharding | None) -> AnyArray:
    def part(index: tuple[slice, ...] | None) -> np.ndarray:
        first, end, _ = (index[0] if index else slice(None)).indices(size)
        pairs = np.random.default_rng(first).standard_normal((end - first, 2), dtype)
        return pairs.view(np.result_type(dtype, np.complex64))

    if isinstance(layout, NamedSharding):
        layout = layout.update(spec=PartitionSpec(*tuple(layout.spec)[:1]))
    return part(None) if layout is None else jax.make_array_from_callback((size, 1), layout, part)


def spectrum_of(H: Kind, dtype: np.dtype, layout: jax.sharding.Sharding | None = None) -> Spectrum:
    """By Lanczos from a random start. `layout` is the sharding of the states."""
    start = _random_column(H.size, dtype, layout if H.host_matrices() is None else None)
    # A real start suits a Hermitian matrix, but would hide what a real function lacks of being Hermitian.
    alpha, beta = _coefficients(H, start.real if isinstance(H, Matrix) else start, min(lanczos.STEPS, H.size))
    eps = np.finfo(dtype).eps
    rounding = eps**0.5 * np.maximum.accumulate(beta) + 100 * eps * abs(alpha[0])
    count = next(iter(np.flatnonzero(~(beta > rounding)) + 1), beta.size)  # where the space closes
    alpha, beta = alpha[:count], beta[:count]
    is_skew = H.host_matrices() is None and abs(alpha.imag).max() > 1000 * eps * (abs(alpha).max() + beta.max())
    ritz = np.linalg.eigvalsh(np.diag(alpha.real) + np.diag(beta[:-1], -1))
    margin = _MARGIN * (ritz[-1] - ritz[0]) + rounding[count - 1]
    return Spectrum((float(ritz[0] - margin), float(ritz[-1] + margin)), alpha.imag if is_skew else None)


def irregular_column(v: Array) -> Array:
    """Like a column of the block v. It holds every frequency, and its moduli differ."""
    return jnp.zeros_like(v[:, :1]) + (chirp(len(v), v.dtype) + chirp(len(v), v.dtype, 1.9276) / 2)[:, None]


@jax.jit
def seems_hermitian(H: Kind, v: Array) -> Array:
    """By one product. A loss that this misses is of the size of rounding, on average over the rows."""
    H, column = lax.stop_gradient(H.without_mass), irregular_column(lax.stop_gradient(v))
    image = H.product(column)
    rounding = 8 * float(jnp.finfo(v.dtype).eps) * H.norms(column) * H.norms(image)
    return ~(abs(H.inner(column, image).imag) > rounding)[0]


def bounds_on_device(H: Kind, for_products: Kind, v: Array, lanczos_from: Array | None) -> Array:
    """Gershgorin's if H is stored, and Lanczos's if it is not, or if those have a radius beyond `lanczos_from`."""

    def hull(centres: Array, radii: Array) -> Array:
        return jnp.stack([(centres - radii).min(), (centres + radii).max()])

    def tightened(bounds: Array) -> Array:
        alpha, beta = (row.real for row in lanczos.on_device(for_products, irregular_column(v), np.int32(steps)))
        before = jnp.pad(beta[:-1], (1, 0))
        # The discs of this matrix hold its Ritz values, and take no eigensolver. Zeros follow a closed space.
        low, high = hull(jnp.where(before > 0, alpha, alpha[0]), before + beta)
        margin = _MARGIN * (high - low) + 100 * float(jnp.finfo(v.dtype).eps) * abs(alpha[0])
        return jnp.stack([jnp.maximum(low - margin, bounds[0]), jnp.minimum(high + margin, bounds[1])])

    steps = min(lanczos.STEPS, H.size)
    if not isinstance(H, Matrix):
        return tightened(jnp.array([-np.inf, np.inf], v.real.dtype))
    bounds = hull(*H.discs())
    return bounds if lanczos_from is None else when_any(bounds[1] - bounds[0] > 2 * lanczos_from, tightened, bounds)
