"""Scan H(t) for features that a step could pass over, before any step is taken.

A step sees H only at its nodes. The scan samples the waveform on an even grid, and compares each block of cells with a
polynomial through a few of them. Where they differ the waveform is rough, and the pieces must look at every cell.
Pulses come in trains, so once the scan meets a feature that is only a few cells wide, the whole grid gets finer. It
also looks ever more closely towards both ends of the run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....linear.dense import matmul
from ....runtime.arrays import finite_or_zero
from ....runtime.loops import when_any, where, while_any
from ....runtime.marks import count_up_to
from ....runtime.meshes import varying_like
from ..polynomials import lagrange_weights, lobatto_points
from .waveform import Waveform, cell_length

_BLOCK, _PART = 256, 2048  # cells that share a polynomial, and that are sampled at once
_NODES = np.round(lobatto_points(10) * (_BLOCK - 1)).astype(int)
_FIT = lagrange_weights(_CELLS := np.linspace(-1, 1, _BLOCK), _CELLS[_NODES])
_REFINEMENT, _MOST_REFINED = 8, 8**3
_STRIDE = 4  # a feature that is narrower than this many cells makes the grid finer
_MOST_UNRESOLVED = 8  # more narrow features than this on the finest grid are a train, of which others will be missed
END_DISTANCES = 11.5 * 2 ** (-np.arange(160) / 8)  # in cells


class PulseScan(NamedTuple):
    change_area: Array  # ∫ |the signal's derivative| dt
    cell: Array
    noise: Array  # the rounding of the signal
    is_rough: Array  # or else every feature is over a hundred cells wide
    sees_change: Array
    narrow: Array  # how many samples on the even grid lie in narrow features

    @property
    def is_unresolved(self) -> Array:
        return self.narrow > _STRIDE * _MOST_UNRESOLVED


class _Sweep(NamedTuple):
    scan: PulseScan
    fineness: Array
    is_done: Array


@jax.jit
def scan_for_pulses(waveform: Waveform) -> PulseScan:
    cell = cell_length(waveform.first, waveform.last, waveform.cells)
    no = jnp.bool(False)
    blank = PulseScan(_change_area(waveform, cell), cell, jnp.zeros_like(cell), no, no, jnp.int32(0))

    def refine(sweep: _Sweep) -> _Sweep:
        is_finest, scan = sweep.fineness == _MOST_REFINED, blank._replace(cell=cell / sweep.fineness.astype(cell.dtype))
        scan, is_narrow_at_ends = _near_ends(waveform, scan._replace(noise=sweep.scan.noise))
        parts = sweep.fineness * (waveform.cells // _PART)

        def is_too_coarse(scan: PulseScan) -> Array:
            return (is_narrow_at_ends | (scan.narrow > 0)) & ~is_finest

        def goes_on(carry: tuple[Array, PulseScan]) -> Array:
            return (carry[0] < parts) & ~sweep.is_done & ~is_too_coarse(carry[1])

        # A batch is on one grid here, so it samples what it shares only once. Members that are done just go along.
        def add_part(carry: tuple[Array, PulseScan]) -> tuple[Array, PulseScan]:
            return carry[0] + 1, _with_part(waveform, carry[1], carry[0])

        found = while_any(goes_on, add_part, (jnp.int32(0), scan))[1]
        is_done = sweep.is_done | ~is_too_coarse(found)
        return _Sweep(where(sweep.is_done, sweep.scan, found), sweep.fineness * _REFINEMENT, is_done)

    return while_any(lambda sweep: ~sweep.is_done, refine, varying_like(_Sweep(blank, jnp.int32(1), no), waveform)).scan


def _times(waveform: Waveform, cell: Array, part: Array, offsets: np.ndarray) -> Array:
    return waveform.first + cell * (part.astype(cell.dtype) * _PART + offsets.astype(cell.dtype))


def _sampled(waveform: Waveform, scan: PulseScan, times: Array) -> tuple[Array, Array]:
    return waveform.at(jnp.clip(times, waveform.first, waveform.last), scan.change_area)


def _noise(waveform: Waveform, scan: PulseScan, sizes: Array) -> Array:
    return jnp.maximum(scan.noise, 16 * waveform.eps * finite_or_zero(sizes).max())


def _change_area(waveform: Waveform, cell: Array) -> Array:
    if waveform.changes is None:
        return jnp.zeros_like(cell)

    def of_part(part: Array) -> Array:
        changes = abs(waveform.change(_times(waveform, cell, part, np.arange(_PART)))[2])
        return finite_or_zero(changes).sum()

    return cell * lax.map(of_part, jnp.arange(waveform.cells // _PART, dtype=np.int32)).sum()


def _with_part(waveform: Waveform, scan: PulseScan, part: Array) -> PulseScan:
    starts, real = np.arange(0, _PART, _BLOCK), scan.cell.dtype
    at_nodes, sizes = _sampled(waveform, scan, _times(waveform, scan.cell, part, (starts[:, None] + _NODES).ravel()))
    values = _sampled(waveform, scan, _times(waveform, scan.cell, part, np.arange(_PART)))[0]
    fitted = matmul(at_nodes.reshape(starts.size, -1), _FIT.T.astype(real))
    misfits = abs(values.reshape(-1, _BLOCK) - fitted).sum(axis=1) / _BLOCK

    # Features that pass add up to a quarter of tol, even if every block has one.
    noise = _noise(waveform, scan, sizes)
    is_rough = ~(misfits <= (waveform.tol / (waveform.last - waveform.first) + noise) / 4).all()
    scan = scan._replace(
        noise=noise,
        is_rough=scan.is_rough | is_rough,
        sees_change=scan.sees_change | (misfits > noise).any() | (at_nodes != at_nodes[0]).any(),
    )
    return when_any(is_rough, lambda scan: _with_narrow_features(waveform, scan, part), scan)


def _with_narrow_features(waveform: Waveform, scan: PulseScan, part: Array) -> PulseScan:
    grid, reach = (
        _times(waveform, scan.cell, part, np.arange(-2 * _STRIDE, _PART + 2 * _STRIDE)),
        2 * _STRIDE * scan.cell,
    )
    values, sizes = _sampled(waveform, scan, grid)
    centres, scan = grid[2 * _STRIDE : -2 * _STRIDE], scan._replace(noise=_noise(waveform, scan, sizes))
    is_narrow = _is_narrow(waveform, scan, centres, [values[k * _STRIDE : k * _STRIDE + _PART] for k in range(5)])
    is_narrow &= (centres > waveform.first + reach) & (centres < waveform.last - reach)
    return scan._replace(narrow=scan.narrow + is_narrow.sum(dtype=np.int32))


def _near_ends(waveform: Waveform, scan: PulseScan) -> tuple[PulseScan, Array]:
    """Also whether a feature there is narrow. The neighbours inside the run stand in for those outside."""
    is_late, real = np.repeat([False, True], END_DISTANCES.size), scan.cell.dtype
    inwards = np.where(is_late, -1, 1) * (np.tile(END_DISTANCES, 2) + _STRIDE * np.arange(3)[:, None])
    times = jnp.where(is_late, waveform.last, waveform.first)[None] + scan.cell * inwards.astype(real)
    values, sizes = _sampled(waveform, scan, times.ravel())
    scan = scan._replace(noise=_noise(waveform, scan, sizes), sees_change=(values != values[0]).any())
    values = values.reshape(times.shape)
    return scan, _is_narrow(waveform, scan, times[0], [values[abs(k - 2)] for k in range(5)]).any()


def _is_narrow(waveform: Waveform, scan: PulseScan, centres: Array, y: list[Array]) -> Array:
    """Whether each centre stands out from its four neighbours, whose values with its own in the middle are y."""
    reach, to_end = 2 * _STRIDE * scan.cell, jnp.minimum(centres - waveform.first, waveform.last - centres)
    excess = abs(y[2] - (4 * (y[1] + y[3]) - y[0] - y[4]) / 6)  # over the cubic through the neighbours
    unevenness = abs(y[0] + y[4] - y[1] - y[3]) + abs(y[4] - y[0] - 2 * (y[3] - y[1]))
    matters = excess * jnp.minimum(to_end, reach) > waveform.tol / 100
    is_narrow = (excess > 4 * (unevenness + scan.noise)) & matters
    if (breaks := waveform.breaks) is None:
        return is_narrow

    def undeclared(is_narrow: Array) -> Array:
        return is_narrow & (breaks[count_up_to(breaks, centres - reach)] > centres + reach)

    return when_any(is_narrow.any(), undeclared, is_narrow)
