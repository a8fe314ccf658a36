"""An approximant whose numbers have arbitrary precision."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .. import checks
from ..rational.approximant import Approximant
from ..rational.forms import dealt, from_outside_in
from ..runtime.arrays import complex_type
from .budget import digits_for_poles
from .fractions import PreciseFractions, conjugate_pairs
from .numbers import at_each_point, flint, precision, real
from .pickling import Picklable


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class _Rounded(Approximant):
    """It keeps its poles. Where the error is below rounding, the rounded coefficients no longer fix them."""

    _zeros: Array = field(kw_only=True)

    def _known_zeros(self) -> Array:
        return self._zeros


@dataclass(frozen=True, repr=False, eq=False)
class PreciseApproximant(Picklable):
    """r(ix) = conj(d) / d with d = Σ coefficients_j / (x - support_j). Arguments may be arrays.

    Examples:
        >>> rx.precise.solve(8, 1).approximant
        PreciseApproximant(degree=8, omega=1, digits=50)
    """

    omega: Any
    digits: int
    support: tuple[Any, ...]
    coefficients: tuple[Any, ...]

    @property
    def degree(self) -> int:
        """The degree n, or 0 if r = 1."""
        return len(self.support) - 1

    def __call__(self, z: Any) -> Any:
        """r anywhere in the complex plane.

        Args:
            z: Complex points.

        Returns:
            The values, as `flint.acb`.

        Examples:
            >>> print(f"{complex(rx.precise.solve(8, 1).approximant(1j)):.6f}")
            0.540302+0.841471j
        """
        return at_each_point(self._value, z, self.digits)

    def phase_error(self, x: Any) -> Any:
        """g(x) - ωx, where r(ix) = exp(i g(x)).

        Args:
            x: Real points.

        Returns:
            Angles in [-π, π], as `flint.arb`.

        Examples:
            >>> print(f"{float(rx.precise.solve(8, 13.99).approximant.phase_error(1)):.2e}")
            -9.42e-05
        """

        def at(x: Any) -> Any:
            z = flint().acb(0, real("x", x))
            return (self._value(z) * (-self.omega * z).exp()).mid().arg().mid()

        with precision(self.digits):
            return np.frompyfunc(at, 1, 1)(x)

    def poles(self) -> list[Any]:
        """The n poles. r = 1 has none.

        Returns:
            The poles as `flint.acb`, by ascending imaginary part and in exact conjugate pairs.

        Examples:
            >>> print(f"{complex(rx.precise.solve(1, 0.001).approximant.poles()[0]):.0f}")
            2000+0j
        """
        return list(self._poles)

    def zeros(self) -> list[Any]:
        """The n zeros.

        Returns:
            The poles, mirrored in the imaginary axis.

        Examples:
            >>> print(f"{complex(rx.precise.solve(1, 0.001).approximant.zeros()[0]):.0f}")
            -2000+0j
        """
        with precision(self.digits):
            return [(-pole.conjugate()).mid() for pole in self._poles]

    def partial_fractions(self) -> PreciseFractions:
        """r as a constant plus n simple fractions.

        Returns:
            A callable with its `constant`, `residues` and `poles` as `flint.acb`. Its `rounding_error` bounds what the
                sum loses when they are rounded to the approximant's digits.

        Examples:
            >>> fractions = rx.precise.solve(1, 0.001).approximant.partial_fractions()
            >>> print(f"{complex(fractions.poles[0]):.0f}, {complex(fractions.residues[0]):.0f}")
            2000+0j, -4000+0j
        """
        return self.staged_fractions(1)[0]

    def staged_fractions(self, stages: int) -> tuple[PreciseFractions, ...]:
        """r as a product of several partial fractions, which cancel far less than one does.

        Args:
            stages: How many. The conjugate pairs of poles are dealt to them in turn.

        Returns:
            That many partial fractions. One that gets no poles is a constant.

        Examples:
            >>> [len(stage.poles) for stage in rx.precise.solve(7, 1).approximant.staged_fractions(2)]
            [4, 3]
        """
        places = dealt(self.degree, checks.count("stages", stages, 1, checks.MAX_DENSE_DEGREE))
        poles = ([self._poles[k] for k in sorted(from_outside_in(part, self.degree))] for part in places)
        return tuple(PreciseFractions.of(part, self.digits) for part in poles)

    def rounded(self, dtype: DTypeLike = jnp.float64) -> Approximant:
        """r in floating point, for `assess`, plots and `Propagator.from_approximant`.

        Args:
            dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

        Returns:
            An approximant whose poles, and whose values on i[-1, 1], are those of r up to rounding.

        Examples:
            >>> print(f"{rx.assess(rx.precise.solve(8, 13.99).approximant.rounded()).error:.3e}")
            9.422e-05
        """
        dtype = checks.working_dtype(dtype)
        poles = np.array(self._poles, complex)
        if not (abs(poles) <= np.finfo(dtype).max).all():
            raise ValueError(f"omega is so small that the poles lie beyond the range of {dtype}. Use poles() itself.")
        with precision(self.digits):
            largest = max(abs(b).mid() for b in self.coefficients)
            coefficients = np.array([complex(b / largest) for b in self.coefficients], complex_type(dtype))
        return _Rounded(
            degree=jnp.int32(self.degree),
            omega=jnp.asarray(float(self.omega), dtype),
            support=jnp.asarray(np.array(self.support, dtype)),
            coefficients=jnp.asarray(coefficients),
            scale=jnp.ones((), dtype),
            symmetric=True,
            _zeros=jnp.asarray(-1j * poles, complex_type(dtype)),
        )

    @cached_property
    def _poles(self) -> tuple[Any, ...]:
        acb, polynomial = flint().acb, flint().acb_poly
        with precision(digits_for_poles(self.degree, self.digits)):
            denominator, product = polynomial([]), polynomial([1])
            for y, b in zip(self.support, self.coefficients, strict=True):
                factor = polynomial([-y, 1])
                denominator, product = denominator * factor + product * b, product * factor
            zeros = denominator.roots(tol=flint().arb(10) ** -self.digits, maxprec=4 * flint().ctx.prec)
            poles = sorted(((acb(0, 1) * zero).mid() for zero in zeros), key=lambda pole: pole.imag)
        return conjugate_pairs(poles, self.degree)

    def _value(self, z: Any) -> Any:
        offsets = [(z * flint().acb(0, -1) - y).mid() for y in self.support]
        at_support = [(b, 1) for b, offset in zip(self.coefficients, offsets, strict=True) if offset.is_zero()]
        terms = at_support or list(zip(self.coefficients, offsets, strict=True))
        denominator: Any = sum(b / offset for b, offset in terms)
        return sum(b.conjugate() / offset for b, offset in terms) / denominator.mid()

    def __repr__(self) -> str:
        return f"PreciseApproximant(degree={self.degree}, omega={float(self.omega):.10g}, digits={self.digits})"
