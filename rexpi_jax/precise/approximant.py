"""An approximant whose numbers have arbitrary precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .numbers import flint, precision, real


@dataclass(frozen=True, repr=False, eq=False)
class PreciseApproximant:
    """r(ix) = conj(d) / d with d = Σ coefficients_j / (x - support_j). Arguments may be arrays."""

    omega: Any
    digits: int
    support: tuple[Any, ...]
    coefficients: tuple[Any, ...]

    def __call__(self, z: Any) -> Any:
        """r at complex z, as `flint.acb`."""
        with precision(self.digits):
            return np.frompyfunc(lambda z: self._value(_complex(z)).mid(), 1, 1)(z)

    def phase_error(self, x: Any) -> Any:
        """g(x) - ωx at real x, as `flint.arb`."""

        def at(x: Any) -> Any:
            z = flint().acb(0, real("x", x))
            return (self._value(z) * (-self.omega * z).exp()).mid().arg().mid()

        with precision(self.digits):
            return np.frompyfunc(at, 1, 1)(x)

    def poles(self) -> list[Any]:
        """The poles as `flint.acb`, by ascending imaginary part. r = 1 has none."""
        acb, polynomial = flint().acb, flint().acb_poly
        # In powers of x the roots are ill-conditioned, by up to a digit for each degree.
        with precision(2 * self.digits + 2 * len(self.support)):
            denominator, product = polynomial([]), polynomial([1])
            for y, b in zip(self.support, self.coefficients, strict=True):
                factor = polynomial([-y, 1])
                denominator, product = denominator * factor + product * b, product * factor
            zeros = denominator.roots(tol=flint().arb(10) ** -self.digits, maxprec=4 * flint().ctx.prec)
            return sorted(((acb(0, 1) * zero).mid() for zero in zeros), key=lambda pole: float(pole.imag))

    def zeros(self) -> list[Any]:
        """The poles, mirrored in the imaginary axis."""
        with precision(self.digits):
            return [(-pole.conjugate()).mid() for pole in self.poles()]

    def _value(self, z: Any) -> Any:
        offsets = [(z * flint().acb(0, -1) - y).mid() for y in self.support]
        at_support = [(b, 1) for b, offset in zip(self.coefficients, offsets, strict=True) if offset.is_zero()]
        terms = at_support or list(zip(self.coefficients, offsets, strict=True))
        denominator: Any = sum(b / offset for b, offset in terms)
        return sum(b.conjugate() / offset for b, offset in terms) / denominator.mid()

    def __repr__(self) -> str:
        return (
            f"PreciseApproximant(degree={len(self.support) - 1}, omega={float(self.omega):.10g}, digits={self.digits})"
        )


def _complex(z: Any) -> Any:
    if isinstance(z, complex) or hasattr(z, "_mpc_") or isinstance(z, flint().acb):
        return flint().acb(z)
    return flint().acb(real("z", z))
