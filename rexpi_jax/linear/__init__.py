"""Linear algebra on plain arrays: factorisations, iterative solves and the Lanczos recurrence.

Of the other folders, it may import `runtime`.
"""
