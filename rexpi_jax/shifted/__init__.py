"""Ways to solve with H - σ, one to a file, and the choice among them.

Of the other folders, it may import `linear`, `operators` and `runtime`.
"""
