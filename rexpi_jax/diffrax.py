"""An exponential integrator for diffrax, which does the control, the saving and the adjoints. It needs that extra."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import checks
from .inputs.annotations import ConstantH
from .inputs.convert import is_matrix_free, require_size
from .inputs.functions import Unread
from .inputs.linear_part import LinearPart
from .propagation.runge_kutta import ORDER, ForcedPath, exponential_step
from .runtime.extras import import_extra
from .runtime.loops import surely
from .runtime.meshes import copied
from .runtime.primitives import refused

if TYPE_CHECKING:
    import diffrax
else:
    diffrax = import_extra("diffrax", "diffrax")

__all__ = ["Exponential", "HamiltonianTerm"]


class HamiltonianTerm(diffrax.AbstractTerm):
    """The vector field -iHv, or -iM⁻¹Hv with a mass, for `Exponential` and for diffrax's own solvers.

    Make it outside `jit` if you can, where it sees which entries of a sparse H are stored.

    Args:
        H: A constant square matrix of any kind that `evolve` takes. It may be traced and differentiated.
        mass: A Hermitian positive definite M.

    Examples:
        >>> from rexpi_jax.diffrax import HamiltonianTerm
        >>> print(HamiltonianTerm(np.array([[0, 1j], [-1j, 0]])).vf(0.0, np.array([1.0, 2.0]), None))
        [ 2. -1.]
    """

    _linear: LinearPart | Unread

    def __init__(self, H: ConstantH, mass: ConstantH | None = None) -> None:
        needs_state = is_matrix_free(H) or is_matrix_free(mass)
        linear = Unread.of(H, mass) if needs_state else LinearPart.of(H, mass, None, jnp.result_type(float))
        self._linear = copied(linear)

    def vf(self, t: Any, y: Any, args: Any) -> Array:
        """-iHy."""
        linear, block = self._read(y)
        if not linear.H.has_product:  # diffrax asks every term for the shape of this, whatever the solver
            message = "An Operator needs a matvec for this. With only a solve, use Exponential."
            return y * refused(message).astype(y.dtype)
        field = -1j * linear.multiplied(block.real.dtype).product(block)
        return _like(y, field, y.dtype.kind == "c" or linear.keeps_real(block))

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        """The length of a step."""
        return t1 - t0

    def prod(self, vf: Any, control: Any) -> Array:
        """The vector field times that length."""
        return vf * jnp.asarray(control, vf.dtype)

    def _read(self, y: Any) -> tuple[LinearPart, Array]:
        if not isinstance(y, jax.Array | np.ndarray) or y.ndim not in (1, 2):
            raise TypeError("A HamiltonianTerm acts on one array, a vector or a block of columns. Join its parts.")
        block = jnp.asarray(y, jnp.result_type(complex)).reshape(len(y), -1)
        if isinstance(self._linear, Unread):
            return LinearPart.of(self._linear.matrix, self._linear.mass, block, block.real.dtype), block
        require_size("H", self._linear.H.size, block)
        return self._linear, block


def _like(y: Array, block: Array, keeps_real: Any = np.True_) -> Array:
    """The block in the shape and the dtype of y."""
    if y.dtype.kind != "c":
        if surely(~keeps_real):
            raise TypeError("The state is real, but -iH is not. Make y0 complex.")
        block = block.real * checks.nan_unless(keeps_real, block.real.dtype)
    return block.astype(y.dtype).reshape(y.shape)


class _WithinStep(diffrax.AbstractLocalInterpolation):
    """A shorter step along the same path, which is as accurate as the whole."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Array
    path: ForcedPath

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        part = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return _like(self.y0, self.path.at(part))


class Exponential(diffrax.AbstractAdaptiveSolver):
    """A solver of order four that takes a `HamiltonianTerm` by the approximant, and all other terms explicitly.

    The stiffness of H does not limit its steps. Its error estimate covers both parts, and the values between steps.

    Examples:
        >>> import diffrax
        >>> from rexpi_jax.diffrax import Exponential, HamiltonianTerm
        >>> rotation = HamiltonianTerm(np.array([[0, 1j], [-1j, 0]]))
        >>> terms = diffrax.MultiTerm(rotation, diffrax.ODETerm(lambda t, y, args: jnp.array([0.0, 1.0])))
        >>> print(f"{diffrax.diffeqsolve(terms, Exponential(), 0, 1, 0.5, jnp.zeros(2)).ys[0, 1]:.8f}")  # sin 1
        0.84147098
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _WithinStep

    def order(self, terms: Any) -> int:
        """Four."""
        return ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        """It keeps nothing between steps."""

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        """The sum of the vector fields."""
        return sum((term.vf(t0, y0, args) for term in _summands(terms)), jnp.zeros_like(y0))

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any) -> Any:
        """The state at t1, its error and the path to it, in the form that diffrax asks for."""
        hamiltonian, rest = _split(terms)
        linear, start = _unwrapped(hamiltonian)._read(y0)

        def increment(halves: Any, block: Array) -> Array:
            part = jnp.asarray(halves, jnp.result_type(t0, t1)) / 2
            t, y = jnp.where(part == 1, t1, t0 + part * (t1 - t0)), _like(y0, block)
            total = sum((term.vf_prod(t, y, args, term.contr(t0, t1)) for term in rest), jnp.zeros_like(y))
            if total.dtype.kind == "c" and y.dtype.kind != "c":
                raise TypeError("The state is real, but a term is not. Make y0 complex.")
            return total.astype(block.dtype).reshape(block.shape)

        length = jnp.asarray(hamiltonian.contr(t0, t1), start.real.dtype)  # negative in a run backwards
        path, end, error = exponential_step(linear.solved(length.dtype), increment, start, length, bool(rest))
        keeps_real = y0.dtype.kind == "c" or linear.keeps_real(start, length)
        y1, y_error = _like(y0, end, keeps_real), _like(y0, error, keeps_real)
        result = diffrax.RESULTS.where(jnp.isfinite(y1).all(), diffrax.RESULTS.successful, diffrax.RESULTS.nonfinite)
        return y1, y_error, {"y0": y0, "path": path}, None, result


def _summands(term: Any) -> list[Any]:
    is_sum = isinstance(term, diffrax.MultiTerm)
    return [summand for part in term.terms for summand in _summands(part)] if is_sum else [term]


def _unwrapped(term: Any) -> Any:
    """diffrax wraps each term in one that knows the direction of time."""
    return getattr(term, "term", term)


def _split(terms: Any) -> tuple[Any, list[Any]]:
    summands = _summands(terms)
    linear = [term for term in summands if isinstance(_unwrapped(term), HamiltonianTerm)]
    if any(type(_unwrapped(term)).__name__ == "AdjointTerm" for term in summands):
        raise TypeError(
            "Exponential cannot solve the backward equation of BacksolveAdjoint, which hides the HamiltonianTerm. "
            "Use the default adjoint."
        )
    if len(linear) != 1:
        raise TypeError(
            f"Exponential needs one HamiltonianTerm, but it got {len(linear)}. "
            "Pass diffrax.MultiTerm(HamiltonianTerm(H), diffrax.ODETerm(rest))."
        )
    return linear[0], [term for term in summands if term is not linear[0]]
