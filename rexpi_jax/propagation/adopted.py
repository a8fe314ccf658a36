"""The rational function of a step, from an approximant that the user has made."""

from typing import Any

import numpy as np
from jax import lax

from ..methods.assess import assess
from ..rational.approximant import AN_APPROXIMANT, Approximant
from ..rational.forms import ProductForm
from ..runtime.arrays import xp
from ..runtime.machine import Machine
from ..runtime.meshes import eagerly
from ..runtime.tracing import AnyArray, Scalar, is_traced
from ..solver.solve import solve_quietly
from .design import Rational, grouped_cancellation, least_tolerance, staged

_NEGLIGIBLE = 0.1  # a cancellation, beside the error of the approximant


def adopted(r: Approximant, form: str, machine: Machine) -> tuple[Rational, Scalar]:
    """The poles of the step, and a bound on its error. Both are NaN if a traced r cannot make a stable step."""
    if not isinstance(r, Approximant):
        raise TypeError(f"r must be {AN_APPROXIMANT}, not a {type(r).__name__}.")
    if r.shape:
        raise ValueError(f"r is a batch of shape {r.shape}. Pick one member, as in r[0], or use jax.vmap.")
    if r.support.size == 1:
        raise ValueError("r has the degree 0, so it is a constant and makes no step.")
    factors, omega, degree, error = eagerly(lambda r: (r.product_form(), r.omega, r.degree, assess(r).error), r)
    if not is_traced(r):
        factors = ProductForm(factors.constant, factors.poles[:degree])
        _require_stable(np.asarray(factors.poles), omega)
    elif form != "product":
        raise TypeError(f"form={form!r} needs a concrete r. Only the product form takes a traced one.")
    rational = _as_rational(factors, omega, degree)
    error = error + float(least_tolerance(rational.poles.size, error.dtype))
    if form == "product":
        return rational, error + grouped_cancellation(rational.poles, machine)
    poles = np.asarray(rational.poles / omega)
    most_stages = (poles.size + 1) // 2 if form == "staged" else 1
    for stages in range(1, most_stages + 1):
        residues, cancellation = staged(poles, stages)
        if cancellation <= _NEGLIGIBLE * error:
            break
    return rational._replace(residues=omega * residues), error + cancellation


def _require_stable(poles: np.ndarray, omega: np.ndarray) -> None:
    if not poles.size or omega == 0 or np.isinf(poles).any():
        raise ValueError(
            "r is a constant, so it makes no step. Take a degree of at least 1, and 0 < ω < (degree + 1) π."
        )
    if np.isnan(poles).any():
        raise ValueError("The poles of r could not be found. Check that the call which made it succeeded.")
    if omega < 0:
        raise ValueError(f"r must have an ω above 0, not {omega:g}. To go backwards, pass a negative t to the step.")
    if (unstable := poles[poles.real <= 0]).size:
        raise ValueError(
            f"r has a pole at {unstable[0]:.6g}, outside the right half-plane, so its step would amplify a state that "
            "has a loss. Take a lower degree, or a best approximant."
        )


def _as_rational(factors: ProductForm, omega: AnyArray, degree: AnyArray) -> Rational:
    """Padding becomes poles far up the imaginary axis. Their factors are -1, and their solves are harmless."""
    poles = factors.poles
    exists = np.arange(poles.size, dtype=degree.dtype) < degree
    is_stable = (omega > 0) & (degree > 0) & (~exists | (xp.isfinite(poles) & (poles.real > 0))).all()
    far = (1j * np.arange(1, poles.size + 1) / np.finfo(poles.dtype).eps).astype(poles.dtype)
    scale = (omega * xp.where(is_stable, 1, np.nan).astype(omega.dtype)).astype(poles.dtype)
    return Rational(scale * xp.where(exists, poles, far), None, (-1) ** poles.size * factors.constant)


def of_next_degree(rational: Rational, omega: Any) -> Rational:
    """The best approximant that has one pole more."""
    degree = (rational.poles.real > 0).sum(dtype=np.int32) + 1
    r = solve_quietly(degree, lax.stop_gradient(omega), 1e-3, rational.poles.size + 1, omega.dtype).approximant
    return _as_rational(r.product_form(), r.omega, r.degree)
