"""The kinds of H, one to a file, each with its product, what that costs, and its bounds.

Nothing here knows of what users pass, of a solver, or of a method.

Of the other folders, it may import `linear` and `runtime`.
"""
