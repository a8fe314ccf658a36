"""The one type that every method returns."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from ..checks import Numbers, points_for
from ..kernels.evaluation import barycentric, denominator
from ..kernels.phase import arctan, cos_sin
from ..runtime.batches import Batched, each, each_at
from ..runtime.programs import program
from ..runtime.tracing import is_known
from .forms import PartialFractions, ProductForm, partial_fractions, product_form, staged_fractions

AN_APPROXIMANT = "an Approximant, such as solution.approximant or a precise one's rounded()"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Approximant(Batched):
    """A unitary rational function r(ix) ≈ exp(iωx) on [-1, 1], or a batch of them.

    r(ix) = conj(d) / d, with d = Σ coefficients_j / (scale·x - support_j) over `degree + 1` terms.
    It is an immutable pytree. A batch has a `shape`, and `r[i]` picks from it.

    Attributes:
        degree: The degree n.
        omega: The frequency ω.
        support: The real points of the sum.
        coefficients: Their complex weights. Terms beyond `degree + 1` are padding, with coefficient 0.
        scale: The factor on x.
        symmetric: Whether r(-z) r(z) = 1, so that the poles are real or come in conjugate pairs.

    Examples:
        >>> rx.solve(8, 13.99).approximant
        Approximant(degree=8, omega=13.99)
    """

    degree: Array
    omega: Array
    support: Array
    coefficients: Array
    scale: Array
    symmetric: bool = field(default=False, metadata={"static": True})  # r(-z) r(z) = 1

    _has_one_real_pole_at_most = True  # if it is symmetric. Only then can its poles be found in pairs.

    def _known_zeros(self) -> Array | None:
        """Those of d, if they were found at a higher precision."""
        return None

    def __call__(self, z: Numbers) -> Array:
        """r anywhere in the complex plane. `r(1j * x)` approximates exp(iωx).

        Args:
            z: Complex points.

        Returns:
            The values, of shape batch + `z.shape`.

        Examples:
            >>> r = rx.solve(8, 13.99).approximant
            >>> print(abs(r(0.5j) - np.exp(0.5j * 13.99)) < 1.01e-4)
            True
        """
        return _evaluate(self, points_for(self, "z", z, self.coefficients.dtype))

    def phase_error(self, x: Numbers) -> Array:
        """g(x) - ωx, where r(ix) = exp(i g(x)).

        Args:
            x: Real points.

        Returns:
            Angles in [-π, π], of shape batch + `x.shape`.

        Examples:
            >>> r = rx.solve(8, 13.99).approximant
            >>> print(f"{r.phase_error(1.0):.2e}")
            -9.42e-05
        """
        return _phase_error(self, points_for(self, "x", x, self.support.dtype))

    def poles(self) -> Array:
        """The n poles. Finding them needs n² memory, so n is at most 8192.

        Returns:
            The poles by ascending imaginary part, then NaN as padding. If r ≡ 1 they are infinite.

        Examples:
            >>> r = rx.solve(8, 13.99).approximant
            >>> print(r.poles().shape, (r.poles().real > 0).all())
            (8,) True
        """
        return self.product_form().poles

    def zeros(self) -> Array:
        """The n zeros.

        Returns:
            The poles, mirrored in the imaginary axis.

        Examples:
            >>> r = rx.solve(8, 13.99).approximant
            >>> print(abs(r(r.zeros()[0])) < 1e-10)
            True
        """
        return -self.poles().conj()

    def product_form(self) -> ProductForm:
        """r as a product of n factors of modulus 1 on the imaginary axis. It loses only rounding.

        Returns:
            A callable with its `constant` and `poles`.

        Examples:
            >>> r = rx.solve(8, 13.99).approximant
            >>> print(abs(r.product_form()(0.5j) - r(0.5j)) < 1e-14)
            True
        """
        checks.require_dense_degree("Finding the poles", self.support.shape[-1] - 1)
        return _product_form(self)

    def partial_fractions(self) -> PartialFractions:
        """r as a constant plus n simple fractions, which cancel more the smaller the error is.

        Returns:
            A callable with its `constant`, `residues` and `poles`, and the `rounding_error` that cancellation costs.

        Examples:
            >>> r = rx.solve(8, 13.99).approximant
            >>> fractions = r.partial_fractions()
            >>> print(abs(fractions(0.5j) - r(0.5j)) < 3 * fractions.rounding_error < 1e-11)
            True
        """
        return partial_fractions(self.product_form())

    def staged_fractions(self, stages: int) -> tuple[PartialFractions, ...]:
        """r as a product of several partial fractions. Each is unitary, and they cancel far less than one does.

        Args:
            stages: How many. The conjugate pairs of poles are dealt to them in turn.

        Returns:
            That many partial fractions. One that gets no poles is a constant.

        Examples:
            >>> r = rx.solve(8, 13.99).approximant
            >>> first, second = r.staged_fractions(2)
            >>> print(first.poles.shape, abs(first(0.5j) * second(0.5j) - r(0.5j)) < 1e-13)
            (4,) True
        """
        stages = checks.count("stages", stages, 1, checks.MAX_DENSE_DEGREE)
        return staged_fractions(self.product_form(), stages)

    def __repr__(self) -> str:
        if not isinstance(self.omega, Array | np.ndarray | np.generic) or not is_known(self):
            return f"Approximant(omega={self.omega!r})"
        if self.shape:
            return f"Approximant(batch of shape {self.shape})"
        return f"Approximant(degree={int(self.degree)}, omega={float(self.omega):.10g})"


def value_at(r: Approximant, z: Array) -> Array:
    """r(z) for one approximant."""
    # Part by part, so that an infinite z meets no zero.
    parts = (jnp.clip(part, *(s * jnp.finfo(part.dtype).max / 4 for s in (-1, 1))) for part in (z.real, z.imag))
    return barycentric(r.support, r.coefficients, lax.complex(*(r.scale * part for part in parts)))


def turned_denominator(r: Approximant, x: Array) -> Array:
    """A positive multiple of ±exp(-ie(x)/2), for one approximant. It is continuous in x."""
    return lax.complex(*cos_sin(r.omega / 2, x)) * denominator(r.support, r.coefficients, r.scale * x)


def phase_error_at(r: Approximant, x: Array) -> Array:
    turned = turned_denominator(r, x)
    return -2 * arctan(turned.imag / turned.real)


@program
def _product_form(r: Approximant) -> ProductForm:
    def of_one(r: Approximant) -> ProductForm:
        is_paired = r.symmetric and r._has_one_real_pole_at_most
        return product_form(r.support, r.coefficients, r.scale, r.degree, r._known_zeros(), is_paired)

    return each(of_one, r, r.shape, r.support.shape[-1] ** 2)


@program
def _evaluate(r: Approximant, z: Array) -> Array:
    return each_at(value_at, r, z, r.support.shape[-1])


@program
def _phase_error(r: Approximant, x: Array) -> Array:
    return each_at(phase_error_at, r, x, r.support.shape[-1])
