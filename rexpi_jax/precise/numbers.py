"""python-flint's numbers in NumPy arrays, used as plain floating point: only midpoints are kept."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from .. import checks
from ..runtime.extras import import_extra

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
    """A finite real number. Text, fractions and decimals are taken exactly, not through a float."""
    arb = flint().arb
    if isinstance(value, str | Decimal | Fraction):
        try:
            exact = Fraction(value)
        except (ValueError, ArithmeticError):
            raise ValueError(f"{name} must be a finite number, not {value!r}.") from None
        return (arb(exact.numerator) / exact.denominator).mid()
    if isinstance(value, arb) and value.is_finite():
        return value.mid()
    return arb(checks.scalar(name, float(value) if isinstance(value, arb) else value))


def times(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The transpose of matrix @ columns, computed by flint."""
    product = flint().arb_mat(matrix.tolist()) * flint().arb_mat(columns.tolist())
    return np.array(product.mid().tolist(), dtype=object).T
