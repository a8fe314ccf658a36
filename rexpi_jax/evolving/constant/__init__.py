"""The methods for a constant H.

`dense.py`, `chebyshev.py` and `rational.py` each plan one. The last two differ only in their step, `series.py` or
`rational_step.py`, and share the loop in `repeating.py`. `search.py` finds the window of rational steps, for the state
and in `derivative.py` for a derivative.
"""
