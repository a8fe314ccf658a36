"""Other ways to an approximant, which are AAA, Padé and interpolation, and `assess`, which measures any.

Of the other folders, it may import `kernels`, `linear`, `rational`, `runtime` and `solver`.
"""
