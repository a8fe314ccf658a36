"""The methods for a constant H, among which `choice.py` chooses.

`dense.py` takes a small H, by `eigh.py` or `expm.py`. `chebyshev.py` and `rational.py` find equal steps, and differ
only in the step, which `equal_steps.py` repeats. `series.py` is Chebyshev's step, and `search.py` finds the window of
rational steps.
"""
