"""What a few products tell about H: the bounds of its spectrum, and whether it is Hermitian."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.forms import scan_in_blocks
from ..runtime.meshes import eagerly, has_mesh, on_mesh, varying_like
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, Scalar, held_fixed, is_placed
from .blocks import chirp, in_dtype_of, multiplied
from .kind import Kind, Matrix

LANCZOS_STEPS = 40
# After 40 steps from a random start, the chance that an end lies further out is below 2e-6 √size
# (Kuczyński and Woźniakowski 1992).
_MARGIN = 0.03
_TRIALS = 128  # energies between which each extreme Ritz value is located


def probe_for(v: AnyArray) -> AnyArray:
    """Return what a probe of H takes its type from. It is concrete where it can be, so that the probe can run now."""
    return v if has_mesh(v) or is_placed(v) else np.zeros((len(v), 1), v.dtype)


def irregular_column(v: Array) -> Array:
    """Return a column like those of the block v. It holds every frequency, and its moduli differ."""
    return jnp.zeros_like(v[:, :1]) + (chirp(len(v), v.dtype) + chirp(len(v), v.dtype, 1.9276) / 2)[:, None]


@program
def gain_rates(H: Kind, v: Array) -> tuple[Array, Array]:
    """Return Im x†Hx for a few unit vectors x, and the largest ‖Hx‖. A real H that is not symmetric gives both signs."""
    H, column = lax.stop_gradient(H), irregular_column(lax.stop_gradient(v))

    def probe(x: Array) -> tuple[Array, Array]:
        x, image = x / in_dtype_of(H.norms(x) ** 2, x)[None], H.product(x)
        return H.inner(x, image).imag[0], (H.norms(x) * H.norms(image))[0]

    rates, sizes = lax.map(probe, jnp.stack([column, column.conj(), column**2, column.conj() ** 2]))
    return rates, sizes.max()


def seems_hermitian(H: Kind, v: AnyArray) -> AnyArray:
    """Tell by products. A loss that this misses is of the size of rounding, on average over the rows."""
    rates, size = eagerly(gain_rates, H, v)
    return ~(abs(rates).max() > 8 * float(np.finfo(size.dtype).eps) * size)


def gershgorin_bounds(H: Kind) -> tuple[Scalar | float, Scalar | float]:
    """Bound the real parts of the energies. The bounds are infinite unless H is a stored matrix."""
    if not isinstance(H, Matrix):
        return -np.inf, np.inf
    centres, radii = held_fixed(H.discs())
    return (centres.real - radii).min(), (centres.real + radii).max()


@program
def lanczos_bounds(H: Kind, v: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Tighten some bounds to the extreme Ritz values and a margin. They very likely hold, but are no proof."""
    H, column = lax.stop_gradient(H), irregular_column(lax.stop_gradient(v))

    def normalised(x: Array) -> tuple[Array, Array]:
        norm = H.norms(x)[0]
        return multiplied(1 / jnp.where(norm > 0, norm, 1), x), norm

    def extend(last: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        previous, vector, beta = last
        image = H.product(vector) - multiplied(beta, previous)
        alpha = H.inner(vector, image)[0]
        return (vector, *normalised(image - alpha * vector)), jnp.stack([alpha.real, beta])

    start = on_mesh(varying_like((0 * column, normalised(column)[0], jnp.zeros((), low.dtype)), H))
    alpha, beta = lax.scan(extend, start, length=min(LANCZOS_STEPS, H.size))[1].T
    alpha, mean = jnp.where(beta > 0, alpha - alpha[0], 0), alpha[0]  # zeros follow a space that has closed
    radius = abs(alpha).max() + 2 * beta.max()
    below, above = _reach_of_ritz_values(*(part / jnp.where(radius > 0, radius, 1) for part in (alpha, beta))) * radius
    margin = _MARGIN * (below + above) + 100 * float(jnp.finfo(low.dtype).eps) * abs(mean)
    return jnp.maximum(mean - below - margin, low), jnp.minimum(mean + above + margin, high)


def _reach_of_ritz_values(alpha: Array, beta: Array) -> Array:
    """Return how far below and above 0 the eigenvalues of a tridiagonal T reach, if its norm is at most 1.

    By Sturm's theorem, x lies above the spectrum of ∓T if all pivots of x ± T are positive.
    """
    trials, signs = np.linspace(0, 1, _TRIALS + 1, dtype=alpha.dtype)[None, 1:], np.array([[1], [-1]], alpha.dtype)

    def eliminate(pivots: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(pivots > 0, trials + signs * row[0] - row[1] ** 2 / pivots, 0), None

    pivots = scan_in_blocks(eliminate, varying_like(jnp.ones((2, _TRIALS), alpha.dtype), alpha), (alpha, beta))[0]
    return jnp.where(pivots > 0, trials, 1).min(axis=1)
