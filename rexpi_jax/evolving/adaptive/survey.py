"""Look at H(t) on a fine grid before any step is taken, which needs no solves.

A step sees H only at its nodes, so it could pass over a short pulse or a jump. The survey cuts the run into
pieces on each of which a polynomial resolves H(t), and every step stays within one piece. A jump that
was not declared shows as ever shorter pieces, and is then found by bisection and made a break.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from ...operators.time_dependent import Generator

_CELLS = 128  # with their nodes, no gap is above 1/1800 of the run
_NODES = -np.cos(np.linspace(0, np.pi, 24))
_TAIL = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))[-4:]
_BATCH = 32 * _NODES.size
_MOST_INTERVALS = 2**15  # on one level. Beyond that, H(t) is left to the control of the steps.


class Survey(NamedTuple):
    edges: np.ndarray  # ascending
    constant: np.ndarray  # for each piece between them
    norms: np.ndarray  # and there, the largest root mean square of H's eigenvalues
    suspects: list[float]  # the times at which H is furthest from Hermitian, if it is anywhere


@jax.jit
def _probe(H: Generator, times: Any, left: Any, right: Any) -> Any:
    return H.probe(times, left, right)


class _Surveyor:
    def __init__(self, H: Generator, v: Any, start: float, ends: tuple[float, float], tol: float) -> None:
        self.H, self.start, self.tol, self.length = H, start, tol, ends[1] - ends[0]
        self.eps = float(np.finfo(v.dtype).eps)
        self.resolution = 4 * self.eps * max(map(abs, ends))
        # Entries of modulus 1, so that a change in a single entry of H shows in full.
        self.probes = np.exp(2j * np.pi * np.random.default_rng(0).random((2, len(v), 1))).astype(v.dtype)
        self.pattern = None
        self.skews = {1: (0.0, start), -1: (0.0, start)}
        self.singular: list[np.ndarray] = []

    def sample(self, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """One number that follows H(t), its rounding, and the root mean square of H's eigenvalues."""
        flat = times.ravel()
        batches = np.pad(flat, (0, -flat.size % _BATCH), "edge").reshape(-1, _BATCH).astype(self.probes.real.dtype)
        results = np.concatenate([_probe(self.H, batch, *self.probes) for batch in batches])[: flat.size]
        signal, size, norm, energy, pattern = results.T
        self.pattern = pattern[0] if self.pattern is None else self.pattern
        for wrong, fault in (
            (~np.isfinite(signal + energy), "be finite, but it holds NaN or infinity"),
            (pattern != self.pattern, "keep one structure, but its pattern of entries changes"),
        ):
            if wrong.any():
                raise ValueError(f"H(t) must {fault} at t = {min(flat[wrong], key=lambda t: abs(t - self.start)):.6g}.")
        root = len(self.probes[0]) ** 0.5
        for sign in self.skews:
            excess = sign * energy.imag - 16 * self.eps * root * norm.real
            self.skews[sign] = max(
                self.skews[sign], (max(excess.max(), 0), flat[excess.argmax()]), key=lambda pair: pair[0]
            )
        return tuple(part.reshape(times.shape) for part in (signal + 0j, self.eps * size.real, norm.real / root))

    def pieces(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each interval, whether it is one piece, and its row (low, is constant, norm). Then the rows of the
        pieces of those that are not."""
        length = high - low
        # A jump at a break may lie a rounding to either side of it.
        radius = np.maximum(length / 2 - self.resolution, 0)
        values, rounding, norms = self.sample((low + length / 2)[:, None] + radius[:, None] * _NODES)
        variation, residual = abs(values - values[:, :1]).max(axis=1), abs((values[:, None] * _TAIL).sum(2)).max(axis=1)
        allowed = self.tol / 100 / np.maximum(length, self.length / 1000) + 16 * rounding.max(axis=1)
        resolved = residual <= allowed + 8 * variation * self.resolution / length
        whole, rows = np.ones(low.size, bool), np.c_[low, variation <= allowed, norms.max(axis=1)]
        split = np.flatnonzero((~resolved | (length > self.length / _CELLS * 1.01)) & (length > 16 * self.resolution))
        if not 0 < split.size <= _MOST_INTERVALS:
            return whole, rows, rows[:0]
        middle = low[split] + length[split] / 2
        halves_whole, halves, deeper = self.pieces(np.r_[low[split], middle], np.r_[middle, high[split]])
        both = halves_whole.reshape(2, -1).all(axis=0)
        whole[split] = resolved[split] & both
        rows[split, 1] *= halves[:, 1].reshape(2, -1).prod(axis=0)
        last = split[both & ~whole[split] & (length[split] < self.length / _CELLS / 16)]
        self.singular.append(np.c_[low[last], high[last]])
        final = halves_whole & ~np.tile(whole[split], 2)
        return whole, rows, np.r_[deeper, halves[final]]

    def partition(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        whole, rows, deeper = self.pieces(edges[:-1], edges[1:])
        pieces = np.r_[deeper, rows[whole]]
        low, constant, norms = pieces[pieces[:, 0].argsort()].T
        return np.r_[low, edges[-1]], constant > 0, norms

    def jumps(self) -> np.ndarray:
        """In each of the shortest intervals that were not resolved, the point where H changes most."""
        low, high = np.concatenate([np.zeros((0, 2)), *self.singular]).T
        while ((high - low) > self.resolution / 2).any():
            middle = (low + high) / 2
            before, after = abs(np.diff(self.sample(np.array([low, middle, high]))[0], axis=0))
            low, high = np.where(before > after, low, middle), np.where(before > after, middle, high)
        return high


def survey(H: Generator, v: Any, start: float, ends: tuple[float, float], breaks: np.ndarray, tol: float) -> Survey:
    surveyor = _Surveyor(H, v, start, ends, tol)
    declared = np.union1d([start, *ends], breaks[(breaks > ends[0]) & (breaks < ends[1])])
    pieces = surveyor.partition(declared)
    if (jumps := surveyor.jumps()).size:
        pieces = surveyor.partition(np.union1d(declared, jumps))
    return Survey(*pieces, [t for excess, t in surveyor.skews.values() if excess > 0])
