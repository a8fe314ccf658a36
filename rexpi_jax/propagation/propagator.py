"""`Propagator`: one step exp(-itH) v for a window of energies, for use in a loop of one's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .. import checks
from ..checks import Numbers
from ..inputs.annotations import ConstantH, State
from ..inputs.convert import as_operator, as_state, is_matrix_free, precision_of, require_size, state_for
from ..inputs.forcing import as_forcing
from ..inputs.functions import Unread
from ..inputs.hermitian import NO_LOSS_BACKWARDS, hermitian_or_lossy
from ..inputs.mass import as_mass
from ..inputs.rounding import rounding_rate
from ..operators.sparse import Sparse
from ..operators.time_dependent import Terms
from ..rational.approximant import Approximant
from ..runtime.arrays import xp
from ..runtime.devices import machine_for
from ..runtime.loops import surely
from ..runtime.meshes import (
    colocated,
    copied,
    left_to_compiler,
    on_device,
    on_host,
    spec_of,
    varying_like,
)
from ..runtime.tracing import AnyArray, Scalar, detached, is_traced, is_tracing, static
from ..shifted.choice import prepared, solves_for
from ..shifted.resolvent import Reuse, ShiftedSolver
from .adopted import adopted
from .applying import Real, Scope, apply_step, estimate_step_error, factor_step, run_checked
from .design import Rational, design
from .sieve import Sieve, sieve_of

Form = Literal["product", "sum", "staged"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Propagator:
    """exp(-itH) for |t| ≤ `max_time`, on states whose energies lie in `spectrum`. It is a pytree.

    Attributes:
        max_time: The longest step.
        spectrum: The window of energies (low, high).
        error: A bound on the error of one step, relative to ‖v‖, for a Hermitian H as rounded to the step's precision.

    Examples:
        >>> step = rx.propagator(1.0, (-1, 1))
        >>> step.degree, step.stages
        (5, 5)
    """

    max_time: Real
    spectrum: tuple[Real, Real]
    error: Real
    _rational: Rational
    _reference: Rational | None  # of the next degree. With None, it is found when it is needed.
    _sieve: Sieve | None = None  # with None, the window is not checked
    _hermitian: bool = static(True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before steps checked their windows has no sieve."""
        vars(self).update(state)
        if "_sieve" not in state and self._reference is not None and not np.ndim(self.error):
            vars(self)["_sieve"] = sieve_of(self._rational, _omega(self.max_time, *self.spectrum))

    @classmethod
    def from_approximant(
        cls, r: Approximant, spectrum: Numbers, *, form: Form = "product", hermitian: bool = True
    ) -> "Propagator":
        """The step exp(-itm) r(-it(H - m)/ω), for the middle m of a window of half-width w, and |t| ≤ ω/w.

        It applies r to any state, and does not check that the window holds it.

        Args:
            r: One approximant, whose poles lie in the right half-plane.
            spectrum: The energies (low, high) that the state occupies.
            form: As in `propagator`, but what sums cancel is added to `error`. "staged" takes the fewest that cancel by
                under a tenth of r's error. With "product", r and `spectrum` may be traced and differentiated.
            hermitian: As in `propagator`.

        Returns:
            The step, which gives states at r's precision. Its degree is r's, or for a traced r the largest that its
                arrays have room for.

        Raises:
            ValueError: If r cannot make a stable step, or the window has no width. Under a trace that gives NaN.

        Examples:
            >>> step = rx.Propagator.from_approximant(rx.solve(8, 13.99).approximant, (-1, 1))
            >>> print(step.degree, f"{step.max_time:.2f} {step.error:.1e}")
            8 13.99 9.4e-05
        """
        rational, error = adopted(r, checks.choice("form", form, get_args(Form)), machine_for())
        window = _pair(spectrum).astype(error.dtype)
        low, high = window[0], window[1]
        omega = on_host(r.omega)
        if not is_traced(window) and not low < high:
            raise ValueError(f"spectrum must be (low, high) with low below high, not ({low:g}, {high:g}).")
        max_time = omega / (high / 2 - low / 2)
        is_sound = (max_time > 0) & xp.isfinite(max_time) & xp.isfinite(rational.poles).all()
        one_or_nan = xp.where(is_sound, 1, np.nan).astype(error.dtype)
        return cls(
            one_or_nan * max_time,
            (low, high),
            one_or_nan * error,
            rational,
            None,
            None,
            checks.flag("hermitian", hermitian),
        )

    @property
    def degree(self) -> int:
        """The solves of one step."""
        return self._rational.poles.shape[-1]

    @property
    def stages(self) -> int:
        """The solves of one step that must follow one another. The others are independent."""
        return self._rational.stages

    def __call__(
        self,
        H: ConstantH,
        v: State,
        t: ArrayLike | None = None,
        *,
        mass: ConstantH | None = None,
        forcing: Sequence[State] = (),
    ) -> Array:
        """One step. H, v and t may be traced and differentiated.

        It raises for a state that is clearly outside the window, for |t| > `max_time`, and for a solve that fails.
        Under a trace those give NaN.

        Args:
            H: A constant matrix of any kind that `evolve` takes.
            v: A vector or a block of columns.
            t: One time, by default `max_time`.
            mass: A Hermitian positive definite M, for i M v′ = H v. Norms are then M's.
            forcing: Up to four terms b_k like v, for u′ = -iHu + Σ s^k/k! b_k. With a mass, H stands for M⁻¹H
                there. The window must hold the energy 0.

        Returns:
            exp(-itH) v + Σ t^(k+1) φ_(k+1)(-itH) b_k.

        Examples:
            >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
            >>> step = rx.propagator(1.0, (-1, 1))
            >>> print(f"{step(H, v, 0.5)[0].real:.8f}")  # cos 0.5
            0.87758256
        """
        solves, t, v = self._prepared(H, v, t, mass)
        return self._applied(solves, v, t, forcing)

    def factor(self, H: ConstantH, t: ArrayLike | None = None, *, mass: ConstantH | None = None) -> "FactoredStep":
        """Check H, and if it is dense factor it, once for many steps.

        Args:
            H: A constant matrix of any kind that `evolve` takes.
            t: One time, by default `max_time`.
            mass: A Hermitian positive definite M, for i M v′ = H v. Norms are then M's.

        Returns:
            The function v ↦ exp(-itH) v, as a pytree. It takes `forcing` too.

        Examples:
            >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
            >>> step = rx.propagator(1.0, (-1, 1))
            >>> half = step.factor(H, 0.5)
            >>> print(f"{half(half(v))[0].real:.8f}")  # cos 1
            0.54030231
        """
        if is_matrix_free(H) or is_matrix_free(mass):
            return FactoredStep(self, copied(Unread.of(H, mass)), self._checked_time(t))
        solves, t = colocated(copied(self._solves_and_time(H, None, t, mass)), H, mass)
        solves = solves if is_tracing() else on_device(solves)
        factors = left_to_compiler(factor_step, (), solves, t, self._scope, self._rational)
        return FactoredStep(self, replace(solves, factors=factors), t)

    def shifts(self, t: ArrayLike | None = None) -> AnyArray:
        """The n numbers σ for which the step is (-1)ⁿ exp(-itm) Π (H - conj σ) / (H - σ), for a solver of your own.

        Here n is `degree`, and m the middle of `spectrum`. A step from an approximant r has the further factor
        `(-1)**r.degree * r.product_form().constant`, which is 1 if r is `symmetric`. Where `degree` exceeds r's, the
        shifts end in huge ones, whose factors are -1.

        Args:
            t: One time other than 0, by default `max_time`. It may be traced.

        Returns:
            The shifts, in the order in which to apply them.

        Examples:
            >>> shifts = rx.propagator(1.0, (-1, 1)).shifts()
            >>> print(f"{-np.prod((0.5 - shifts.conj()) / (0.5 - shifts)).real:.8f}")  # cos 0.5
            0.87758256
        """
        t, poles = self._checked_time(t), self._rational.poles
        if surely(t == 0):
            raise ValueError("At t = 0 the shifts are infinite. Skip that step, since it leaves the state as it is.")
        t = t * xp.where(self._scope.holds_time(t, self.degree) & (t != 0), 1, np.nan).astype(t.dtype)
        # Turned onto the real axis, a pole of padding has the factor -1 that (-1)ⁿ makes up for.
        poles = xp.where(poles.real == 0, -1j * poles, poles)
        return self._scope.centre.astype(poles.dtype) + 1j * poles / t.astype(poles.dtype)

    def error_estimate(
        self,
        H: ConstantH,
        v: State,
        t: ArrayLike | None = None,
        *,
        mass: ConstantH | None = None,
        forcing: Sequence[State] = (),
    ) -> Array:
        """Whether the window suits a state. It costs two steps.

        It compares with the next degree. Outside the window the two phases level off π apart, so
        the estimate sees whatever part of the state the window misses.

        Args:
            H: A constant matrix of any kind that `evolve` takes.
            v: A vector or a block of columns.
            t: One time, by default `max_time`.
            mass: A Hermitian positive definite M, for i M v′ = H v. Norms are then M's.
            forcing: As for a step. The window must suit its terms too.

        Returns:
            For each column of v, an estimate of the norm of the step's error.

        Examples:
            >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
            >>> step = rx.propagator(1.0, (-1, 1))
            >>> print(step.error_estimate(H, v) < 1e-10, step.error_estimate(9 * H, v) > 1e-3)
            True True
        """
        solves, t, v = self._prepared(H, v, t, mass)
        arguments = t, self._checked_forcing(forcing, v), self._scope, self._rational, self._reference
        rate = rounding_rate(H, Terms([solves.H.without_mass], None, solves.H.mass), v, xp.ravel(detached(t)))
        return run_checked(estimate_step_error, spec_of(v)[1:], None, solves, v, *arguments, rate)

    def _applied(self, solves: ShiftedSolver, v: AnyArray, t: Scalar, forcing: Sequence[State]) -> Array:
        arguments = t, self._checked_forcing(forcing, v), self._scope, self._rational
        return run_checked(apply_step, spec_of(v), self._sieve, solves, v, *arguments)

    @property
    def _scope(self) -> Scope:
        return Scope(self.max_time, *self.spectrum)

    def _prepared(
        self, H: ConstantH, v: State, t: ArrayLike | None, mass: ConstantH | None
    ) -> tuple[ShiftedSolver, Scalar, AnyArray]:
        v = as_state(v, self._dtype, H, mass)
        solves, t = self._solves_and_time(H, v, t, mass)
        return solves, t, state_for((solves, t), v)

    @property
    def _dtype(self) -> np.dtype:
        return np.finfo(self._rational.poles.dtype).dtype

    def _checked_time(self, given: ArrayLike | None) -> Scalar:
        t = on_host(self.max_time if given is None else checks.finite_on_host("t", given).astype(self._dtype))
        if np.ndim(t):
            raise ValueError(f"t must be one time, but its shape is {t.shape}. For several, use evolve or jax.vmap.")
        if not is_traced(t, self.max_time):
            demand = f"at most max_time = {float(self.max_time):.15g} in size"
            in_time = on_host(self._scope).holds_time(t, self.degree)
            checks.require(np.asarray(in_time), "t", t, demand, "Make a longer propagator, or use evolve.")
        return t

    def _checked_forcing(self, given: Sequence[State], v: AnyArray) -> tuple[AnyArray, ...]:
        forcing = as_forcing(given, v)
        if forcing and surely(~self._scope.holds_zero):
            low, high = map(float, self.spectrum)
            raise ValueError(
                f"A forcing has the frequency 0, which the window ({low:g}, {high:g}) misses. "
                f"Make the propagator with spectrum=({min(low, 0):g}, {max(high, 0):g})."
            )
        return forcing

    def _solves_and_time(
        self, H: ConstantH, v: AnyArray | None, t: ArrayLike | None, mass: ConstantH | None
    ) -> tuple[ShiftedSolver, Scalar]:
        t = self._checked_time(t)
        refusal = NO_LOSS_BACKWARDS if surely(t < 0) else None
        kind = as_operator(H, v, self._dtype)
        if self._hermitian:
            kind, _ = hermitian_or_lossy(kind, precision_of(H, self._dtype), refusal)
        kind = kind.without_zeros if isinstance(kind, Sparse) else kind
        M = as_mass(mass, v, self._dtype)
        # A factored step may be traced later, so it must not call back unless that was asked for.
        may_call_back = v is not None and not is_tracing()
        solves = solves_for([kind], M, machine_for(v, kind, M), Reuse.OFTEN, may_call_back, keeps_dense=M is None)
        return prepared(kind, M, solves.solver, self._dtype), t

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.error):
            return f"Propagator(degree={self.degree})"
        low, high = map(float, self.spectrum)
        return (
            f"Propagator(max_time={float(self.max_time):g}, spectrum=({low:g}, {high:g}), "
            f"degree={self.degree}, error={float(self.error):.2e})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class FactoredStep:
    """A step for one H and one t. Call it with a state, and with any `forcing` that a `Propagator` takes."""

    _step: Propagator
    _hamiltonian: ShiftedSolver | Unread
    _time: Scalar

    def __call__(self, v: State, *, forcing: Sequence[State] = ()) -> Array:
        v = as_state(v, self._step._dtype)
        H = self._hamiltonian
        if isinstance(H, Unread):
            return self._step(H.matrix, v, self._time, mass=H.mass, forcing=forcing)
        require_size("H", H.H.size, v)
        v, (H, t) = varying_like(v, H, self._time), colocated((H, self._time), v)
        return self._step._applied(H, v, t, forcing)


def _pair(spectrum: Numbers) -> AnyArray:
    window = checks.finite_on_host("spectrum", spectrum)
    if window.shape != (2,):
        raise ValueError(f"spectrum must be a pair (low, high), but its shape is {window.shape}.")
    return window


def checked_window(spectrum: Numbers) -> tuple[float, float]:
    if is_traced(window := _pair(spectrum)):
        raise TypeError("spectrum fixes the degree, so it cannot be traced. Choose a window that holds every case.")
    low, high = map(float, window)
    if low > high:
        raise ValueError(f"spectrum must be (low, high), but ({low:g}, {high:g}) is reversed.")
    return low, high


def _omega(max_time: Any, low: Any, high: Any) -> float:
    """Even for a single energy, the window keeps some width, so that derivatives in H are right."""
    return max(float(max_time * (high - low) / 2), 1.0)


@lru_cache(maxsize=64)
def _designed(omega: float, *settings: Any) -> tuple[Rational, Rational, Sieve, float]:
    rational, reference, error = design(omega, *settings)
    return rational, reference, sieve_of(rational, omega), error


def propagator(
    max_time: float,
    spectrum: tuple[float, float],
    *,
    tol: float | None = None,
    form: Form = "product",
    dtype: DTypeLike = jnp.float64,
    hermitian: bool = True,
) -> Propagator:
    """Design one step exp(-itH), for a loop of your own.

    Args:
        max_time: The longest step, above 0.
        spectrum: The energies (low, high) that the state occupies. H may have others far outside.
        tol: The error allowed in one step, relative to ‖v‖. By default 1e-10, or 1e-4 in float32.
        form: "product" solves one after another and is unitary. "sum" makes the solves independent, and refuses
            a `tol` that cancellation would break. "staged" is a product of the fewest sums that meet `tol`.
        dtype: `jnp.float64` or `jnp.float32`. States are complex at that precision.
        hermitian: With False, H may be any square matrix, and t may be negative. `error` then holds for real energies.

    Returns:
        The step, which serves every |t| ≤ `max_time`. It fails if more than about 1e-3 of a state, or a few √tol,
            lies outside the window.

    Examples:
        >>> step = rx.propagator(1.0, (-1, 1), tol=1e-8, form="sum")
        >>> print(step.stages, step.error <= 1e-8)
        1 True
    """
    dtype = checks.working_dtype(dtype)
    max_time, tol = checks.scalar("max_time", max_time), checks.state_tolerance(tol, dtype)
    if max_time <= 0:
        raise ValueError(f"max_time must be above 0, not {max_time:g}. To go backwards, pass a negative t to the step.")
    low, high = checked_window(spectrum)
    checks.choice("form", form, get_args(Form))
    hermitian = checks.flag("hermitian", hermitian)
    rational, reference, sieve, error = _designed(_omega(max_time, low, high), tol, form, dtype, machine_for())
    real = dtype.type
    return Propagator(real(max_time), (real(low), real(high)), real(error), rational, reference, sieve, hermitian)
