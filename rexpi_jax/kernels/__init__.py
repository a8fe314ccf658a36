"""The pure core, for use under your own `jit` and `vmap`. Nothing here checks its input.

Nodes and extrema are folded: only the non-negative half is stored, from the outside in, as
1 = extrema[0] > nodes[0] > ... > extrema[n] > nodes[n] = 0, followed by padding.

Of the other folders, it may import `runtime`.
"""

from .corrections import brasil_correction, maehly_correction, newton_correction
from .evaluation import barycentric
from .extrema import polish_extrema, sample_maxima
from .interpolation import interpolate, phase_error
from .start import blend_start, prolate_start

__all__ = [
    "barycentric",
    "blend_start",
    "brasil_correction",
    "interpolate",
    "maehly_correction",
    "newton_correction",
    "phase_error",
    "polish_extrema",
    "prolate_start",
    "sample_maxima",
]
