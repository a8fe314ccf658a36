"""What the host can learn of H(t) before a run, from whatever of it is concrete."""

from typing import NamedTuple, TypeGuard, cast

import numpy as np

from ...inputs.hermitian import hermitian_or_lossy
from ...linear.ordering import Ordering
from ...operators.abstract import AbstractOperator, Matrix
from ...operators.band import zero_matrix
from ...operators.blocks import irregular_parts
from ...operators.spectrum import probe_for
from ...operators.sums import ordering_of, require_products, sum_of
from ...runtime.arrays import or_one
from ...runtime.meshes import eagerly
from ...runtime.programs import program
from ...runtime.tracing import AnyArray, is_known, is_traced
from ..request import Request, why_no_loss

_AMPLITUDE_SAMPLES, _MATRIX_SAMPLES = 256, 7
_GUESSED_RADIANS = 4  # of a drive that is traced, over the whole run
# The width of the spectrum over the spread of a traced state's energies: at least for three diagonals, and at most.
_LEAST_STIFFNESS, _MOST_STIFFNESS = 300, 3000

_at_one_time = program(lambda function, t: function(t))
_at_each_time = program(lambda function, times: function.at_each(times))
_product = program(lambda H, block: H.product(block))


class Survey(NamedTuple):
    """A part of H that is traced counts as 0, a traced amplitude as 1, and a mass as its mean diagonal."""

    terms: list[AbstractOperator]  # that the steps will add up
    is_seen: list[bool]  # for each, whether the host has its entries
    knows_amplitudes: bool
    width: float  # of the spectrum, by Gershgorin
    loss: float  # the largest rate on the diagonal
    spread: float  # of the state's energy
    frequency: float  # a typical one of the amplitudes
    drive: float  # the largest norm of all terms but the first, by Gershgorin
    has_gain_apart: bool  # in a row whose Gershgorin disc lies apart from that of another


def survey_of(request: Request) -> Survey:
    """Estimate the spectral width, loss and drive frequency from samples of H(t). Raise unless Hermitian or lossy."""
    H, mass, (matrices, weights, times) = request.generator, request.mass, _sampled(request)
    if times is not None and request.settings.hermitian:
        _require_hermitian_or_lossy(request, matrices, weights, times)
    is_seen = [*map(_is_seen, matrices)]
    nothing = zero_matrix(len(request.v), request.real)
    seen = [cast(Matrix, matrix if flag else nothing) for matrix, flag in zip(matrices, is_seen, strict=True)]
    extremes = weights[np.unique(abs(weights).argmax(axis=0))].astype(complex)
    extremes /= np.abs(mass.discs()[0]).mean() if _is_seen(mass) else 1
    centres, radii = map(np.array, zip(*(matrix.discs() for matrix in seen), strict=True))
    drive = np.nan_to_num(abs(extremes[:, 1:]) @ (abs(centres) + radii)[1:]).max()
    centres, radii = np.nan_to_num(extremes @ centres), np.nan_to_num(abs(extremes) @ radii)
    low, high, loss = centres.real - radii, centres.real + radii, float(abs(centres.imag).max())
    width = float((high.max(axis=1) - low.min(axis=1)).max()) + loss
    distances = np.maximum(low - high.min(axis=1, keepdims=True), low.max(axis=1, keepdims=True) - high)
    has_gain_apart = ((centres.imag > 0) & (distances > 2 * radii)).any()

    spread = _spread(seen, extremes, request.block, width)
    frequency = 0.0 if H.is_constant else np.nan_to_num(_GUESSED_RADIANS / request.timeline.span)
    if times is None:  # a traced drive is taken to be no stronger than would turn the state by the guessed radians
        drive *= min(frequency / or_one(spread), 1)
    elif H.matrices and np.ptp(times):
        ranges = 2 * abs(weights - weights.mean(axis=0)).max(axis=0)
        frequency = 2 * np.pi * (abs(np.diff(weights, axis=0)).sum(axis=0) / or_one(ranges)).max() / np.ptp(times)
    terms = matrices if H.matrices else matrices[:1]
    return Survey(
        terms, is_seen, times is not None, width, loss, spread, float(frequency), float(drive), bool(has_gain_apart)
    )


def _is_seen(matrix: AbstractOperator | None) -> TypeGuard[Matrix]:
    return isinstance(matrix, Matrix) and is_known(matrix)


def _sampled(request: Request) -> tuple[list[AbstractOperator], np.ndarray, np.ndarray | None]:
    """Return H at some times as weighted sums: the matrices, a row of weights for each time, and any known times."""
    H, (start, times, _), real = request.generator, request.timeline, request.real
    if H.of_time is None or is_traced(H.of_time, start, times):
        matrices = H.matrices or [_at_one_time(H.of_time, start.astype(real))]
        return matrices, np.ones((1, len(matrices))), None
    times = request.timeline.between(irregular_parts(_AMPLITUDE_SAMPLES if H.matrices else _MATRIX_SAMPLES), real)
    if not H.matrices:
        return [eagerly(_at_one_time, H.of_time, t) for t in times], np.eye(times.size, dtype=real), times
    amplitudes = np.nan_to_num(eagerly(_at_each_time, H.of_time, times), posinf=0, neginf=0)  # the run will say where
    return H.matrices, np.pad(amplitudes, ((0, 0), (1, 0)), constant_values=1), times


def _spread(matrices: list[Matrix], weights: np.ndarray, v: AnyArray, width: float) -> float:
    """Return the largest standard deviation of the state's energy, or a guess for a state that is traced.

    On a fine grid the states of interest are smooth, and a smooth hill has its energy near 0. On a lattice its energy
    is large. A steep potential makes it large too, so three diagonals, whose solves are cheap, always count as a grid.
    """

    def mean_and_spread(column: np.ndarray) -> np.ndarray:
        column = column.astype(complex) / max(abs(column).max(), np.finfo(column.dtype).tiny)
        column /= max(np.linalg.norm(column), 1)
        images = weights @ np.array([matrix.host_matrix() @ column for matrix in matrices])
        means = images @ column.conj()
        return np.nan_to_num([abs(means).max(), np.linalg.norm(images - means[:, None] * column, axis=1).max()])

    if is_known(v):
        return float(max(mean_and_spread(np.asarray(v)[:, column])[1] for column in {0, v.shape[1] - 1}))
    order = cast(Ordering, ordering_of(matrices))
    of_hill = mean_and_spread(np.sin(np.pi * (order.position + 1) / (len(v) + 1)) ** 2).mean()
    return float(np.clip(of_hill, width / _MOST_STIFFNESS, width / (_LEAST_STIFFNESS if order.width <= 1 else 4)))


def _require_hermitian_or_lossy(
    request: Request, matrices: list[AbstractOperator], weights: np.ndarray, times: np.ndarray
) -> None:
    """Check H at the times where a random vector shows it to be furthest from Hermitian, in either direction."""
    require_products(matrices)
    probe = probe_for(request.block)
    if not is_known(matrices, probe):
        return
    column = np.random.default_rng(0).normal(size=(len(probe), 2)).view(complex).astype(probe.dtype)
    images = np.array(
        [m.host_matrix() @ column if isinstance(m, Matrix) else eagerly(_product, m, column) for m in matrices]
    )[..., 0]
    rates = (weights @ (images.astype(complex) @ column[:, 0].conj())).imag
    sizes = np.linalg.norm(column) * np.linalg.norm(images.astype(complex), axis=1)
    rounding = 16 * np.finfo(probe.dtype).eps * (abs(weights) @ sizes)
    for excess in (rates - rounding, -rates - rounding):
        if excess[index := np.argmax(excess)] > 0:
            name, refusal = (
                f"At t = {float(request.origin) + times[index]:.6g}, H",
                why_no_loss(request.timeline, request.settings),
            )
            hermitian_or_lossy(sum_of(matrices, [*weights[index]]), request.precision, refusal, name, probe)
