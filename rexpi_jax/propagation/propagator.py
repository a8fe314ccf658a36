"""exp(-itH) v as one shifted solve for each pole.

With Z = -it (H - centre), a pole s contributes (Z - s)⁻¹ = (i/t) (H - centre - is/t)⁻¹. So t only
scales the shifts, and poles made for `max_time` serve every shorter time.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from .design import Rational, design
from .hamiltonians import as_hamiltonian, as_state, require_size
from .operators import Hamiltonian


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Propagator:
    """exp(-itH) for |t| ≤ `max_time`, on states whose energies lie in `spectrum`.

    `error` bounds the error of one step, relative to ‖v‖. Each step takes `degree` solves.
    """

    max_time: Any
    spectrum: tuple[Any, Any]
    error: Any
    _rational: Rational
    _reference: Rational

    @property
    def degree(self) -> int:
        return self._rational.poles.shape[-1]

    def __call__(self, H: Any, v: Any, t: Any = None) -> Array:
        """exp(-itH) v, by default for t = `max_time`. H, v and t may be traced and differentiated.

        Under a trace, |t| > `max_time` and solves that fail give NaN. Otherwise they raise.
        """
        v = as_state(v, self._dtype)
        return require_solved(apply_step(self, *self._checked(H, v, t), v))

    def factor(self, H: Any, t: Any = None) -> "FactoredStep":
        """The function v ↦ exp(-itH) v, with H checked and, if it is dense, factored once."""
        return factor_step(self, *self._checked(H, None, t))

    def error_estimate(self, H: Any, v: Any, t: Any = None) -> Array:
        """An estimate of ‖step(H, v, t) - exp(-itH) v‖, for each column of v. It costs two steps.

        It compares with the next degree. Outside the window the two phases level off π apart, so
        the estimate sees whatever part of the state the window misses.
        """
        v = as_state(v, self._dtype)
        return require_solved(estimate_step_error(self, *self._checked(H, v, t), v))

    @property
    def _dtype(self) -> np.dtype:
        return np.finfo(self._rational.poles.dtype).dtype

    def _checked(self, H: Any, v: Any, t: Any) -> tuple[Hamiltonian, Any]:
        t = self.max_time if t is None else checks.finite("t", t).astype(self._dtype)
        if np.ndim(t):
            raise ValueError(f"t must be one time, but its shape is {t.shape}. For several, use evolve or jax.vmap.")
        if not checks.is_traced(t, self.max_time):
            demand = f"at most max_time = {float(self.max_time):.15g} in size"
            checks.require(np.asarray(_in_time(self, t)), "t", t, demand, "Make a longer propagator, or use evolve.")
        backwards = not checks.is_traced(t) and t < 0
        return as_hamiltonian(
            H, v, self._dtype, "Backwards in time, dissipation would amplify." if backwards else None
        ), t

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.error):
            return f"Propagator(degree={self.degree})"
        low, high = map(float, self.spectrum)
        return (
            f"Propagator(max_time={float(self.max_time):g}, spectrum=({low:g}, {high:g}), "
            f"degree={self.degree}, error={float(self.error):.2e})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class FactoredStep:
    """A step for one H and one t. Call it with a state."""

    _step: Propagator
    _hamiltonian: Hamiltonian
    _time: Array
    _factors: Any

    def __call__(self, v: Any) -> Array:
        v = as_state(v, self._step._dtype)
        require_size(self._hamiltonian, v)
        return require_solved(apply_step(self._step, self._hamiltonian, self._time, v, self._factors))


def checked_window(spectrum: Any) -> tuple[float, float]:
    window = checks.finite("spectrum", spectrum)
    if checks.is_traced(window):
        raise TypeError("spectrum fixes the degree, so it cannot be traced. Choose a window that holds every case.")
    if window.shape != (2,):
        raise ValueError(f"spectrum must be a pair (low, high), but its shape is {window.shape}.")
    low, high = map(float, window)
    if low > high:
        raise ValueError(f"spectrum must be (low, high), but ({low:g}, {high:g}) is reversed.")
    return low, high


def propagator(
    max_time: float,
    spectrum: tuple[float, float],
    *,
    tol: float = 1e-10,
    form: str = "product",
    dtype: DTypeLike = jnp.float64,
) -> Propagator:
    """A `Propagator` for exp(-itH), with |t| ≤ `max_time`, accurate to `tol` in each step.

    Args:
        max_time: The longest step, above 0.
        spectrum: The energies (low, high) that the state occupies. H may have others far outside.
        tol: The error allowed in one step, relative to ‖v‖.
        form: "product" solves one after another and is unitary. "sum" makes the solves independent,
            and refuses a `tol` that cancellation would break.
        dtype: `jnp.float64` or `jnp.float32`. States are complex at that precision.
    """
    dtype = checks.working_dtype(dtype)
    max_time, tol = checks.scalar("max_time", max_time), checks.scalar("tol", checks.tolerance(tol))
    if max_time <= 0:
        raise ValueError(f"max_time must be above 0, not {max_time:g}. To go backwards, pass a negative t to the step.")
    low, high = checked_window(spectrum)
    # Even for a single energy, the window keeps some width, so that derivatives in H are right.
    omega = max(max_time * (high - low) / 2, 1.0)
    rational, reference, error = design(omega, tol, checks.choice("form", form, ("product", "sum")), dtype)
    real = dtype.type
    return Propagator(real(max_time), (real(low), real(high)), real(error), rational, reference)


def require_solved(result: Array) -> Array:
    if not checks.is_traced(result) and not np.isfinite(result).all():
        raise RuntimeError(
            "A shifted solve did not converge, or its result does not satisfy (H - shift) x = b. Check that H is "
            "Hermitian and finite. For a very stiff H, pass a direct solver as Operator(solve=...)."
        )
    return result


def _in_time(step: Propagator, t: Any) -> Any:
    return abs(t) <= step.max_time * (1 + 16 * np.finfo(step._dtype).eps)


def _centre(step: Propagator) -> Array:
    return (step.spectrum[0] + step.spectrum[1]) / 2


def _solved_time(step: Propagator, t: Array) -> Array:
    """t, or where the shifts would be infinite, a time so short that the step is still linear in it."""
    shortest = 4 * np.finfo(step._dtype).eps ** 0.5 * step.max_time / jnp.abs(step._rational.poles).max()
    return jnp.where(jnp.abs(t) < shortest, shortest, t)


def _apply(step: Propagator, rational: Rational, H: Hamiltonian, t: Array, v: Array, factors: Any) -> Array:
    H, time, block = H.minus(_centre(step)), _solved_time(step, t), v.reshape(len(v), -1)
    shifts, sign = 1j * rational.poles / time, (-1) ** rational.poles.size

    def resolve(shift: Array, factor: Any, b: Array) -> Array:
        factor = H.factor(shift) if factor is None else factor
        return H.solve_with(factor, b)

    def cayley(b: Array, pole: tuple[Array, Any]) -> tuple[Array, None]:
        return b + 2j * pole[0].imag * resolve(*pole, b), None

    if rational.residues is None:
        moved = sign * lax.scan(cayley, block, (shifts, factors))[0]
    else:
        solved = jax.vmap(resolve, (0, 0, None))(shifts, factors, block)
        moved = sign * block + 1j / time * (rational.residues[:, None, None] * solved).sum(axis=0)
    moved = jnp.where(time == t, moved, block + t / time * (moved - block))
    phase = jnp.exp(-1j * t * _centre(step)) * jnp.where(_in_time(step, t), 1, jnp.nan).astype(t.dtype)
    return (phase * moved).reshape(v.shape)


@jax.jit
def apply_step(step: Propagator, H: Hamiltonian, t: Array, v: Array, factors: Any = None) -> Array:
    return _apply(step, step._rational, H, t, v, factors)


@jax.jit
def factor_step(step: Propagator, H: Hamiltonian, t: Array) -> FactoredStep:
    shifts = 1j * step._rational.poles / _solved_time(step, t)
    return FactoredStep(step, H, t, lax.map(H.minus(_centre(step)).factor, shifts))


@jax.jit
def estimate_step_error(step: Propagator, H: Hamiltonian, t: Array, v: Array) -> Array:
    return jnp.linalg.norm(apply_step(step, H, t, v) - _apply(step, step._reference, H, t, v, None), axis=0)
