"""The linear operators that H may be, one to a file, each with its product and its bounds.

Nothing here knows of what users pass, of a solver, or of a method.

Of the other folders, it may import `linear` and `runtime`.
"""
