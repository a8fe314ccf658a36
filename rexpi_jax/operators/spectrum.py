"""What a few products tell about the spectrum of a concrete H, and about a state's place in it."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..linear import lanczos
from ..runtime.meshes import gathered
from ..runtime.tracing import AnyArray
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


def smooth_hill(size: int, dtype: np.dtype) -> np.ndarray:
    """A column that stands in for a state that is traced. On a fine grid, the states of interest are smooth."""
    return (np.sin(np.linspace(0, np.pi, size + 2)[1:-1, None]) ** 2).astype(dtype)


def neighbouring_reach(H: Kind, column: AnyArray, mean: float) -> float:
    """How far from a stationary state's energy a smooth potential takes it.

    Such a state alone would get a window too narrow for derivatives in H.
    """

    def inner(x: AnyArray, y: AnyArray) -> complex:
        return complex((x.conj() * y).sum())

    reaches, angles = [], 2 * np.pi * np.arange(len(column))[:, None] / len(column)
    for potential in (np.sin(angles), np.cos(angles)):
        moved = column * potential.astype(column.dtype)
        moved -= column * column.dtype.type(inner(column, moved) / max(inner(column, column).real, 1))
        if inner(moved, moved).real > np.finfo(column.dtype).eps:
            other, spread = mean_and_spread(H, moved)
            reaches.append(abs(other - mean) + 4 * spread)
    return max(reaches, default=np.inf)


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
