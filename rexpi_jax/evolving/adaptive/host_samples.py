"""What the host can learn of H(t) before a run, from whatever of it is concrete."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from ...inputs.hermitian import hermitian_or_lossy, shows_loss
from ...linear.ordering import ordering
from ...operators.dense import Dense
from ...operators.kind import Kind, Matrix
from ...operators.spectrum import spectrum_of
from ...operators.structure import Structure
from ...operators.sums import SumOfProducts, as_sparse, pattern_of, require_products, sparsified, weighted_sum
from ...operators.time_dependent import Terms
from ...runtime import costs
from ...runtime.closures import Closure
from ...runtime.meshes import gathered, running_now
from ...runtime.programs import program
from ...runtime.tracing import AnyArray, is_known, is_traced
from ..facts import Drive
from ..growth import is_imaginary
from ..request import Request, why_no_loss

_AMPLITUDE_SAMPLES, _MATRIX_SAMPLES = 256, 7

_at_one_time = program(lambda function, t: function(t))
_at_each_time = program(lambda function, times: function.at_each(times))
_product = program(lambda H, block: H.product(block))


@dataclass(frozen=True, eq=False)
class HostSamples:
    """H at some times, as weighted sums of matrices. Those may be traced, and the weights of a traced pulse are 1."""

    matrices: list[Kind]
    weights: np.ndarray  # a row for each time
    times: np.ndarray | None  # None if the weights are guessed

    @classmethod
    def of(cls, request: Request) -> Self:
        H, timeline, real = request.generator, request.timeline, request.settings.dtype
        sampled = H.of_time
        if sampled is None or is_traced(sampled) or not timeline.is_known:
            matrices = (
                H.matrices
                if isinstance(H, Terms)
                else [jax.jit(Closure.__call__)(sampled, timeline.start.astype(real))]
            )
            return cls(matrices, np.ones((1, len(matrices)), real), np.zeros(1) if sampled is None else None)
        first, last = min(timeline.times.min(), timeline.start), max(timeline.times.max(), timeline.start)
        count = _AMPLITUDE_SAMPLES if isinstance(H, Terms) else _MATRIX_SAMPLES
        # They are irregular, so that a periodic drive is not met at one phase.
        places = (np.arange(count) + np.arange(1, count + 1) ** 2 * 0.618034 % 1) / count
        times = np.asarray(first + (last - first) * places, real)
        with running_now(sampled) as (sampled,):
            if isinstance(H, Terms):
                amplitudes = gathered(_at_each_time(sampled, times))
                amplitudes = np.where(np.isfinite(amplitudes), amplitudes, 0)  # the run will say where
                return cls(H.matrices, np.pad(amplitudes, ((0, 0), (1, 0)), constant_values=1), times)
            matrices = [jax.tree.map(gathered, _at_one_time(sampled, t)) for t in times]
        return cls(matrices, np.eye(count, dtype=real), times)

    @cached_property
    def is_stored(self) -> np.ndarray:
        """For each matrix, whether the host has its entries."""
        return np.array([isinstance(matrix, Matrix) and is_known(matrix) for matrix in self.matrices])

    def _of_stored(self, function: Callable[[Any], Any], blank: object) -> np.ndarray:
        pairs = zip(self.matrices, self.is_stored, strict=True)
        return np.array([function(matrix) if is_stored else blank for matrix, is_stored in pairs])

    @cached_property
    def diagonals(self) -> np.ndarray:
        return self._of_stored(lambda matrix: matrix.host_matrix().diagonal(), np.zeros(self.matrices[0].size))

    def extremes(self) -> np.ndarray:
        """The rows of weights in which one is largest."""
        return self.weights[np.unique(abs(self.weights).argmax(axis=0))]

    def loss(self) -> float:
        """The largest rate on the diagonal."""
        if self.weights.dtype.kind != "c" and self.diagonals.dtype.kind != "c":
            return 0.0
        return float(np.nan_to_num(abs((self.extremes() @ self.diagonals).imag).max()))

    def has_gain_apart(self) -> bool:
        """Whether a row with gain has a Gershgorin disc that lies apart from that of another row."""
        weights, sums = (
            self.extremes(),
            self._of_stored(lambda m: abs(m.host_matrix()).sum(axis=1), 0 * self.diagonals[0].real),
        )
        centres, radii = weights @ self.diagonals, abs(weights) @ (sums - abs(self.diagonals))
        low, high = centres.real - radii, centres.real + radii
        distances = np.maximum(low - high.min(axis=1, keepdims=True), low.max(axis=1, keepdims=True) - high)
        return bool(((centres.imag > 0) & (distances > 2 * radii)).any())

    def width(self) -> float:
        """Of the spectrum at its widest, by Gershgorin."""
        widths = self._of_stored(lambda matrix: np.ptp(matrix.gershgorin_bounds()), 0.0)
        return float(np.nan_to_num((abs(self.weights) @ widths).max())) + self.loss()

    def energies(self, column: np.ndarray) -> tuple[float, float]:
        """The largest modulus of a state's mean energy, and the largest standard deviation."""
        column = column.astype(complex) / max(abs(column).max(), np.finfo(column.dtype).tiny)
        images = self.extremes() @ self._of_stored(lambda matrix: matrix.host_matrix() @ column, 0 * column)
        square = max(np.vdot(column, column).real, 1)
        means = images @ column.conj() / square
        spread = np.linalg.norm(images - means[:, None] * column, axis=1).max() / square**0.5
        return float(np.nan_to_num(abs(means).max())), float(np.nan_to_num(spread))

    def spread(self, v: AnyArray, structure: Structure) -> float:
        """Of the energy of the state, or a guess for one that is traced.

        On a fine grid the states of interest are smooth, and a smooth hill has its energy near 0. On a lattice its
        energy is large. A steep potential makes it large too, so three diagonals, whose solves are cheap, always count
        as a fine grid.
        """
        if is_known(v):
            return max(self.energies(np.asarray(v)[:, column])[1] for column in {0, v.shape[1] - 1})
        hill = (np.sin(np.linspace(0, np.pi, len(v) + 2)[1:-1]) ** 2).astype(v.dtype)
        if structure.width is not None and structure.keeps_pattern and not structure.is_tridiagonal:
            hill = hill[ordering(len(v), *pattern_of(self.matrices)).place]  # so that it is smooth along the band
        width, of_hill = self.width(), sum(self.energies(hill)) / 2
        most = width / (costs.GUESSED_STIFFNESS if structure.is_tridiagonal else 4)
        return min(max(of_hill, width / costs.MOST_GUESSED_STIFFNESS), most)

    def frequency(self) -> float | None:
        """A typical one of the amplitudes, or less if the samples are too far apart for it."""
        if self.times is None:
            return None
        if self.times.size < _AMPLITUDE_SAMPLES or not np.ptp(self.times):
            return 0.0
        ranges = 2 * abs(self.weights - self.weights.mean(axis=0)).max(axis=0)
        variations = abs(np.diff(self.weights, axis=0)).sum(axis=0)
        return float(2 * np.pi * (variations / np.where(ranges > 0, ranges, 1)).max() / np.ptp(self.times))

    def drive(self, request: Request) -> Drive:
        H, v = request.generator, request.block
        terms = self.matrices if H.has_amplitudes else self.matrices[:1]
        structure = Structure.of(request.machine, terms, request.mass, keeps_dense=not H.has_amplitudes)
        if not H.is_constant:
            require_products(terms)
            # The pattern of a function's result is traced when the steps see it.
            structure = structure._replace(own_solve_seconds=None, keeps_pattern=H.has_amplitudes)
        spread = self.spread(v, structure) if self.is_stored.any() else 0.0
        knows = bool(self.is_stored[0]), bool(self.is_stored.all())
        seconds = _product_seconds(terms, v.shape[1])
        has_gain_apart = not request.settings.hermitian and self.has_gain_apart()
        return Drive(
            structure,
            seconds,
            self.width(),
            spread,
            self.frequency(),
            self.loss(),
            *knows,
            self.is_imaginary(),
            has_gain_apart,
        )

    @cached_property
    def probe(self) -> np.ndarray:
        """A random column."""
        moduli, turns = np.random.default_rng(0).random((2, self.matrices[0].size, 1))
        return ((0.5 + moduli) * np.exp(2j * np.pi * turns)).astype(np.result_type(self.weights.dtype, np.complex64))

    @cached_property
    def images(self) -> np.ndarray:
        """Of the probe under each matrix. A traced one counts as 1 if it is real, and otherwise as 0."""

        def image(matrix: Kind) -> np.ndarray:
            if not is_known(matrix) or not matrix.has_product:
                return self.probe * (matrix.is_real or matrix.is_hermitian_by_type)
            if isinstance(matrix, Matrix):
                return matrix.host_matrix() @ self.probe
            with running_now(matrix) as (matrix,):
                return gathered(_product(matrix, self.probe))

        return np.array([*map(image, self.matrices)], self.probe.dtype)[..., 0]

    def is_imaginary(self) -> bool | None:
        """Whether iH is Hermitian, or None if traced parts leave that open. A traced amplitude could be imaginary."""
        energies = self.images @ self.probe[:, 0].conj()
        if is_imaginary(self.weights @ energies):
            return True
        known = energies[:1] if self.times is None else self.weights @ energies
        return False if known.any() and not is_imaginary(known) else None

    def require_hermitian_or_lossy(self, request: Request) -> None:
        """At the times where a random vector shows H to be furthest from Hermitian, in either direction."""
        if self.times is None or not is_known(self.matrices) or not all(m.has_product for m in self.matrices):
            return
        rates = (self.weights @ (self.images.astype(complex) @ self.probe[:, 0].conj())).imag
        sizes = np.linalg.norm(self.probe) * np.linalg.norm(self.images.astype(complex), axis=1)
        rounding = 16 * np.finfo(request.settings.dtype).eps * (abs(self.weights) @ sizes)
        for excess in (rates - rounding, -rates - rounding):
            if excess[place := np.argmax(excess)] > 0:
                name = "H" if self.times.size == 1 else f"At t = {float(request.origin) + self.times[place]:.6g}, H"
                with running_now(self.matrices) as (matrices,):
                    _require_loss(matrices, self.weights[place], request, name)


def _product_seconds(terms: list[Kind], columns: int) -> float:
    if not all(term.has_product for term in terms):
        return np.inf
    if (size := terms[0].size) <= costs.LARGEST_FUSED_MATRIX:
        return costs.COMPLEX_DENSE_PRODUCT.per_unit * size**2 * (len(terms) + columns)
    return sum((sparsified(term) if is_known(term) else term).product_cost(columns) for term in terms)


def _require_loss(matrices: list[Kind], weights: np.ndarray, request: Request, name: str) -> None:
    refusal, real = why_no_loss(request.timeline, request.settings), request.settings.dtype
    if all(isinstance(matrix, Matrix) for matrix in matrices):
        is_dense = any(isinstance(matrix, Dense) for matrix in matrices)
        terms = [Dense(matrix.dense()) if is_dense else as_sparse(matrix) for matrix in matrices]
        hermitian_or_lossy(weighted_sum(terms, weights, adds_entries=True), request.precision, refusal, name)
    else:
        shows_loss(spectrum_of(SumOfProducts(tuple(matrices), weights, np.zeros((), real)), real), refusal, name)
