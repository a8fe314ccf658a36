"""What a few products tell about H: the bounds of its spectrum, and whether it is Hermitian."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import eigensystem
from ..runtime.arrays import eps_of, or_one
from ..runtime.meshes import eagerly, has_mesh, on_mesh, varying_like
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, Scalar, detached, is_placed
from .abstract import AbstractOperator, Matrix
from .blocks import chirp, in_dtype_of, multiplied

LANCZOS_STEPS = 32  # a GPU finds the eigenvalues of a whole batch at once up to this size
# After that many steps from a random start, the chance that an end lies further out is below 2e-6 √size
# (Kuczyński and Woźniakowski 1992).
_MARGIN = 0.047


def probe_for(v: AnyArray) -> AnyArray:
    """Return what a probe of H takes its type from. It is concrete where it can be, so that the probe can run now."""
    return v if has_mesh(v) or is_placed(v) else np.zeros((len(v), 1), v.dtype)


def irregular_column(v: Array) -> Array:
    """Return a column like those of the block v. It holds every frequency, and its moduli differ."""
    return jnp.zeros_like(v[:, :1]) + (chirp(len(v), v.dtype) + chirp(len(v), v.dtype, 1.9276) / 2)[:, None]


@program
def gain_rates(H: AbstractOperator, v: Array) -> tuple[Array, Array]:
    """Return Im x†Hx for a few unit vectors x, and the largest ‖Hx‖. A real, unsymmetric H gives both signs."""
    H, column = lax.stop_gradient(H), irregular_column(lax.stop_gradient(v))

    def probe(x: Array) -> tuple[Array, Array]:
        x, image = x / in_dtype_of(H.norms(x) ** 2, x)[None], H.product(x)
        return H.inner(x, image).imag[0], (H.norms(x) * H.norms(image))[0]

    rates, sizes = lax.map(probe, jnp.stack([column, column.conj(), column**2, column.conj() ** 2]))
    return rates, sizes.max()


def seems_hermitian(H: AbstractOperator, v: AnyArray) -> AnyArray:
    """Tell by products. A loss that this misses is of the size of rounding, on average over the rows."""
    rates, size = eagerly(gain_rates, H, v)
    return ~(abs(rates).max() > 8 * eps_of(size) * size)


def gershgorin_bounds(H: AbstractOperator, real: np.dtype) -> tuple[Scalar, Scalar]:
    """Bound the real parts of the energies. The bounds are infinite unless H is a stored matrix."""
    centres, radii = detached(H.discs()) if isinstance(H, Matrix) else np.array([0, np.inf], real)
    return (centres.real - radii).min(), (centres.real + radii).max()


@program
def lanczos_bounds(H: AbstractOperator, v: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Tighten some bounds to the extreme Ritz values and a margin. They very likely hold, but are no proof."""
    H, column = lax.stop_gradient(H), irregular_column(lax.stop_gradient(v))

    def normalised(x: Array) -> tuple[Array, Array]:
        norm = H.norms(x)[0]
        return multiplied(1 / or_one(norm), x), norm

    def extend(last: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        previous, vector, beta = last
        image = H.product(vector) - multiplied(beta, previous)
        alpha = H.inner(vector, image)[0]
        return (vector, *normalised(image - alpha * vector)), jnp.stack([alpha.real, beta])

    start = on_mesh(varying_like((0 * column, normalised(column)[0], jnp.zeros((), low.dtype)), H))
    alpha, beta = lax.scan(extend, start, length=min(LANCZOS_STEPS, H.size))[1].T
    mean, below = alpha[0], jnp.diag(beta[1:], -1)
    matrix = jnp.diag(jnp.where(beta > 0, alpha - mean, 0)) + below + below.T  # zeros follow a space that has closed
    ritz = mean + eigensystem(matrix).values
    margin = _MARGIN * (ritz[-1] - ritz[0]) + 100 * eps_of(low) * abs(mean)
    return jnp.maximum(ritz[0] - margin, low), jnp.minimum(ritz[-1] + margin, high)
