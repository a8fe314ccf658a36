"""python-flint's numbers in NumPy arrays, used as plain floating point: only midpoints are kept."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .. import checks
from ..runtime.extras import import_extra

if TYPE_CHECKING:
    from flint import arb

Exact: TypeAlias = "float | str | Fraction | Decimal | arb"

_GUARD_BITS = 32


def flint() -> Any:
    return import_extra("flint", "precise")


@contextmanager
def precision(digits: int) -> Iterator[None]:
    """Work with this many digits, and restore flint's global precision afterwards."""
    context = flint().ctx
    before, context.prec = context.prec, math.ceil(digits * math.log2(10)) + _GUARD_BITS
    try:
        yield
    finally:
        context.prec = before


def each(method: str, values: Any) -> Any:
    """A method of flint's numbers, applied to each entry."""
    return np.frompyfunc(lambda value: getattr(value, method)(), 1, 1)(values)


def real(name: str, value: Any) -> Any:
    """A finite real number. Text, fractions and the numbers of mpmath and flint do not pass through a float."""
    arb = flint().arb
    if isinstance(value, str):
        try:
            value = Fraction(value) if "/" in value else Decimal(value)
        except (ValueError, ArithmeticError):
            raise ValueError(f"{name} must be a finite number, not {value!r}.") from None
    if isinstance(value, Fraction) or type(value) is int:
        return (arb(value.numerator) / value.denominator).mid()
    if isinstance(value, Decimal) and value.is_finite():
        return arb(f"{value:e}").mid()
    is_long = isinstance(value, arb) or hasattr(value, "_mpf_")  # the second is mpmath's
    if is_long and arb(value).is_finite():
        return arb(value).mid()
    return arb(checks.scalar(name, float(value) if is_long or isinstance(value, Decimal) else value))


def complex_number(name: str, value: Any) -> Any:
    if isinstance(value, complex | flint().acb) or hasattr(value, "_mpc_"):
        return flint().acb(value)
    return flint().acb(real(name, value))


def at_each_point(function: Callable[[Any], Any], z: Any, digits: int) -> Any:
    """A function of one complex number, at a number or at each entry of an array."""
    with precision(digits):
        return np.frompyfunc(lambda z: function(complex_number("z", z)).mid(), 1, 1)(z)


def times(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The transpose of matrix @ columns, computed by flint."""
    product = flint().arb_mat(matrix.tolist()) * flint().arb_mat(columns.tolist())
    return np.array(product.mid().tolist(), dtype=object).T
