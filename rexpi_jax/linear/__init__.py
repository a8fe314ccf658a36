"""Linear algebra on plain arrays: factorisations, iterative solves and partial fractions.

Of the other folders, it may import `runtime`.
"""
