"""Pickles of results that hold flint's numbers, which have none of their own."""

from dataclasses import dataclass, fields
from typing import Any

from .numbers import flint


@dataclass(frozen=True)
class _Parts:
    """A real or complex number, by the mantissa and the exponent of each part. It is loaded as flint's."""

    parts: tuple[tuple[int, int], ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _number, self.parts


def _number(*parts: tuple[int, int]) -> Any:
    first, *rest = map(flint().arb, parts)
    return flint().acb(first, *rest) if rest else first


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if not isinstance(value, flint().arb | flint().acb):
        return value
    parts = [value] if isinstance(value, flint().arb) else [value.real, value.imag]
    return _Parts(tuple((int(mantissa), int(exponent)) for mantissa, exponent in (p.man_exp() for p in parts)))


class Picklable:
    """For a dataclass. Its numbers come back to the last bit."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        return type(self), _plain(tuple(getattr(self, field.name) for field in fields(self)))

    def __copy__(self) -> Any:
        return self  # it is immutable, and `copy` would not load the parts
