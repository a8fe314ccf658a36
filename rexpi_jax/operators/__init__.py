"""The kinds of H, one to a file, each with its product, its bounds, its shifted solve and what they cost.

`convert` turns what users pass into a kind. Nothing here knows of time or of a method.

Of the other folders, it may import none.
"""
