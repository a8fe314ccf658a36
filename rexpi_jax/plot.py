"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes. They need the extra `plot`.

Several approximants on the same axes each get their own labels and markers.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from . import checks
from .kernels.start import SMALLEST_ERROR_IN_EPS
from .precise import PreciseApproximant, PreciseSolution
from .rational.approximant import Approximant
from .runtime.extras import import_extra
from .solver.history import History
from .solver.solution import Solution
from .solver.status import Status
from .solver.strategies import Correction
from .sweeps import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "error", "error_map", "poles"]

Drawn: TypeAlias = Solution | Approximant | PreciseSolution | PreciseApproximant

_CROSSED, _ROUND = "x+1234", "osD^v<"  # the markers of one approximant after another
_LATER_COLOURS = ("C1", "C2", "C4", "C5", "C6", "C8", "C9")


def _axes(ax: Any) -> Any:
    return (
        import_extra("matplotlib.pyplot", "plot").subplots(figsize=(8, 4), layout="constrained")[1]
        if ax is None
        else ax
    )


def _one_approximant(result: Any) -> Any:
    r = result.approximant if isinstance(result, Solution | PreciseSolution) else result
    if isinstance(r, PreciseApproximant):
        return r
    if not isinstance(r, Approximant):
        raise TypeError(f"Pass a Solution or an Approximant, not a {type(result).__name__}.")
    if r.shape:
        raise ValueError(f"This is a batch of shape {r.shape}. Pick one member to draw, as in result[0].")
    if not np.isfinite(r.scale):
        raise ValueError("This problem was INVALID, so there is nothing to draw.")
    return r


def _title(r: Approximant) -> str:
    return f"n = {int(r.degree)}, ω = {float(r.omega):.8g}"


def _legend_below(ax: Any, entry: "_Entry") -> None:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2 if entry.place else 4, frameon=False)


class _Entry(NamedTuple):
    """One approximant among those on some axes."""

    place: int
    name: str

    @classmethod
    def on(cls, ax: Any, r: Approximant) -> "_Entry":
        """Once there are several, each label begins with its approximant's name."""
        named = [line for line in ax.lines if (line.get_gid() or "").startswith("n = ")]
        for line in named:
            if not line.get_label().startswith(line.get_gid()):
                line.set_label(f"{line.get_gid()}: {line.get_label()}")
        names = {line.get_gid() for line in named}
        return cls(len(names), _title(r) + (f" (no. {len(names) + 1})" if _title(r) in names else ""))

    def draw(self, ax: Any, x: Any, y: Any, label: str, markers: str = " ", color: str = "C0", **style: Any) -> None:
        """Later ones have one colour each."""
        if self.place:
            label, color = f"{self.name}: {label}", _LATER_COLOURS[(self.place - 1) % len(_LATER_COLOURS)]
        shape = markers[self.place % len(markers)].strip() or "-"
        ax.plot(x, y, shape, label=label, color=color, gid=self.name, **style)


def error(result: Drawn, ax: "Axes | None" = None) -> "Axes":
    """The phase error on [-1, 1].

    Args:
        result: One problem. A solution also shows its nodes and extrema, where they are above rounding.
        ax: The axes to draw on, or None for a new figure.

    Returns:
        The axes.

    Examples:
        >>> rx.plot.error(rx.solve(8, 13.99)).get_xlabel()
        'x'
    """
    r, ax = _one_approximant(result), _axes(ax)
    title, n = _title(r), int(r.degree)
    x = np.sin(np.linspace(-np.pi / 2, np.pi / 2, max(2001, 40 * n)))
    marks = {}
    if isinstance(result, Solution | PreciseSolution):
        title += f": error {float(result.error):.6g}, {Status(int(result.status)).name}"
        if result.lower_bound > 0 and result.status != Status.TRIVIAL:
            marks = {
                "nodes": np.asarray(result.nodes, float)[: 2 * n + 1],
                "extrema": np.asarray(result.extrema, float)[: 2 * n + 2],
            }
    x = np.unique(np.concatenate([x, *marks.values()]))
    phase = np.asarray(r.phase_error(x), float)
    if isinstance(r, PreciseApproximant) and n and abs(phase).max() < 1e-280:
        raise ValueError(
            "This error is too small for a plot's floats. Scale the values of phase_error, and draw those."
        )
    thinness = min(1, (32 / max(n, 1)) ** 0.5)
    ax.axhline(0, color="0.8", linewidth=0.8)
    entry = _Entry.on(ax, r)
    entry.draw(ax, x, phase, "phase error", linewidth=1.2 * thinness)
    for (label, points), color in zip(marks.items(), ("black", "C3"), strict=False):
        entry.draw(ax, points, phase[np.searchsorted(x, points)], label, _ROUND, color, markersize=3.5 * thinness)
    ax.set(xlabel="x", ylabel="g(x) − ωx", title="" if entry.place else title)
    ax.ticklabel_format(axis="y", scilimits=(-2, 2), useMathText=True)
    if marks or entry.place:
        _legend_below(ax, entry)
    return ax


def poles(result: Drawn, ax: "Axes | None" = None) -> "Axes":
    """The poles and zeros in the z-plane, with the interval i[-1, 1] between them.

    Args:
        result: One problem.
        ax: The axes to draw on, or None for a new figure.

    Returns:
        The axes.

    Examples:
        >>> rx.plot.poles(rx.solve(8, 13.99)).get_title()
        'n = 8, ω = 13.99'
    """
    r, ax = _one_approximant(result), _axes(ax)
    found = np.asarray(r.poles(), complex)
    found = found[np.isfinite(found)]
    size = 6 * min(1, (32 / max(found.size, 1)) ** 0.5)
    entry, title = _Entry.on(ax, r), _title(r) + ("" if found.size else ": no finite poles")
    ax.plot([0, 0], [-1, 1], color="black", linewidth=2, label=None if entry.place else "i[−1, 1]")
    entry.draw(ax, found.real, found.imag, "poles", _CROSSED, "C3", markersize=size)
    entry.draw(ax, -found.real, found.imag, "zeros", _ROUND, markersize=size, markerfacecolor="none")
    ax.set(xlabel="Re z", ylabel="Im z", title="" if entry.place else title)
    ax.ticklabel_format(scilimits=(-3, 3), useMathText=True)
    _legend_below(ax, entry)
    return ax


def convergence(history: History, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """δ pass by pass, with one line for each problem. Open markers are passes followed by a BRASIL step.

    Args:
        history: The result of `history`.
        ax: The axes to draw on, or None for a new figure.
        label: A name for the legend.

    Returns:
        The axes.

    Examples:
        >>> rx.plot.convergence(rx.history(8, 13.99, steps=2)).get_xlabel()
        'pass'
    """
    if not isinstance(history, History):
        raise TypeError(f"Pass the result of rexpi_jax.history, not a {type(history).__name__}.")
    ax = _axes(ax)
    deltas, corrections = (np.reshape(np.asarray(v), (-1, v.shape[-1])) for v in (history.delta, history.correction))
    for i, (delta, correction) in enumerate(zip(deltas, corrections, strict=True)):
        passes = np.arange(1, min(np.count_nonzero(correction) + 1, delta.size) + 1)
        shown = np.maximum(delta[: passes.size], np.finfo(delta.dtype).eps)
        (line,) = ax.semilogy(passes, shown, "o-", markersize=4, label=None if i else label)
        brasil = correction[: passes.size] == Correction.BRASIL
        ax.plot(passes[brasil], shown[brasil], "o", markersize=4, color=line.get_color(), markerfacecolor="white")
    ax.set(xlabel="pass", ylabel="error in uniformity δ")
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if label:
        ax.legend()
    return ax


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    first, last = (centres[1] - centres[0], centres[-1] - centres[-2]) if centres.size > 1 else (1, 1)
    return np.r_[centres[0] - first / 2, (centres[1:] + centres[:-1]) / 2, centres[-1] + last / 2]


def _cells(degree: np.ndarray, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the degrees, the edges in x and the values of a grid, or None if the problems are far from one."""
    (degrees, row), (centres, column) = (np.unique(v, return_inverse=True) for v in (degree, x))
    if degrees.size * centres.size > 2 * values.size:
        return None
    grid = np.full((degrees.size, centres.size), np.nan)
    grid[row, column] = values
    return degrees, _cell_edges(centres), grid


def _stretched(degrees: np.ndarray, edges: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a mesh for a grid in ω over ω / ((n + 1) π). Its rows have their own widths, so empty ones join them."""
    x = np.repeat(edges / ((degrees[:, None] + 1) * np.pi), 2, axis=0)
    y = np.broadcast_to(np.repeat(_cell_edges(degrees), 2)[1:-1, None], x.shape)
    return x, y, np.insert(grid, np.arange(1, degrees.size), np.nan, axis=0)


def error_map(table: Sweep, ax: "Axes | None" = None, *, scaled: bool = False) -> "Axes":
    """The best error over (ω, n). Trivial problems are grey, and missing or failed ones white.

    Args:
        table: The result of `sweep`. A grid is drawn as cells, and anything else as dots.
        ax: The axes to draw on, or None for a new figure.
        scaled: Whether to draw over ω / ((n + 1) π), in which the problems of all degrees turn trivial at 1.

    Returns:
        The axes.

    Examples:
        >>> rx.plot.error_map(rx.sweep(np.arange(5, 9)[:, None], np.linspace(1, 30, 100))).get_ylabel()
        'degree n'
    """
    if not isinstance(table, Sweep):
        raise TypeError(f"Pass the result of rexpi_jax.sweep, not a {type(table).__name__}.")
    if not table.error.size:
        raise ValueError("The sweep is empty, so there is nothing to draw.")
    ax, matplotlib = _axes(ax), import_extra("matplotlib", "plot")
    floor = SMALLEST_ERROR_IN_EPS * np.finfo(table.error.dtype).eps
    colours = matplotlib.colormaps["viridis"].with_extremes(over="0.85")
    style = {"cmap": colours, "norm": matplotlib.colors.LogNorm(floor, 2), "rasterized": True}
    values = np.where(
        table.success, np.maximum(table.error, floor), np.where(table.status == Status.TRIVIAL, 4, np.nan)
    )
    x = table.omega
    if checks.flag("scaled", scaled):  # rounded, so that a grid in this variable is seen as one
        x = np.round(x / ((table.degree + 1) * np.pi), np.finfo(x.dtype).precision - 2)
    if cells := _cells(table.degree, x, values):
        degrees, edges, grid = cells
        drawn = ax.pcolormesh(edges, _cell_edges(degrees), grid, **style)
    elif scaled and (cells := _cells(table.degree, table.omega, values)):
        drawn = ax.pcolormesh(*_stretched(*cells), **style)
    else:
        drawn = ax.scatter(x, table.degree, c=values, s=np.clip(4e4 / values.size, 2, 30), linewidths=0, **style)
    ax.figure.colorbar(drawn, ax=ax, extend="both", label="best error (grey: |ω| ≥ (n + 1)π)")
    ax.set(xlabel="ω / ((n + 1)π)" if scaled else "frequency ω", ylabel="degree n")
    if scaled and abs(x).min() < 1:  # low degrees would stretch the axis far into the grey
        ax.set_xlim(np.clip(ax.get_xlim(), -1.05, 1.05))
    ax.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return ax
