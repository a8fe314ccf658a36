"""The kinds of H, one to a file, each with its product, its bounds, its shifted solve and what they cost.

Nothing here knows of what users pass, or of a method.

Of the other folders, it may import `linear` and `runtime`.
"""
