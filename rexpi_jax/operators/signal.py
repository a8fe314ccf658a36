"""One number that follows H(t) at little cost, to look for pulses in: Re left† H(t) right, for two fixed vectors."""

from typing import Any

import jax
from jax import Array, lax

from ..runtime.closures import Closure
from ..runtime.tracing import pytree, static
from .abstract import column_norms

_BATCHED_SIZE = 64  # a function of t that returns a matrix up to this size is sampled at several times at once


def times_at_once(size: int) -> int | None:
    return 8 if size <= _BATCHED_SIZE else None


class Signal:
    """As a pytree, which holds none of H's constant matrices. So a batch that varies only in those shares it."""

    function: Closure
    weights: Array

    def __call__(self, times: Array) -> tuple[Array, Array]:
        """For each time: the signal, less any constant, and the size of its terms."""
        raise NotImplementedError


@pytree
class AmplitudeSignal(Signal):
    """A weighted sum of the amplitudes at these indices."""

    function: Closure
    weights: Array
    indices: tuple[int, ...] = static()

    def __call__(self, times: Array) -> tuple[Array, Array]:
        def at(amplitudes: Array) -> tuple[Any, Any]:
            weights = self.weights if amplitudes.dtype.kind == "c" else self.weights.real
            terms = [(weights[k] * amplitudes[index]).real for k, index in enumerate(self.indices)]
            sizes = [abs(self.weights[k]) * abs(amplitudes[index]) for k, index in enumerate(self.indices)]
            return sum(terms), lax.stop_gradient(sum(sizes))

        return jax.vmap(at)(self.function.at_each(times))


@pytree
class MatrixSignal(Signal):
    """Of a function that returns H. Its weights are the two vectors."""

    function: Closure
    weights: Array

    def __call__(self, times: Array) -> tuple[Array, Array]:
        left, right = self.weights

        def at(t: Array) -> tuple[Array, Array]:
            terms = (left.conj() * self.function(t).product(right)).real
            return terms.sum(), column_norms(lax.stop_gradient(terms))[0]

        return lax.map(at, times, batch_size=times_at_once(len(left)))
