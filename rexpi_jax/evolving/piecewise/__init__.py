"""A small, piecewise constant H: the exponentials of many slices at once, which are exact and need no control.

The slices lie between the breaks. Their exponentials are multiplied up, and an output takes one more, from the start of
its own slice.
"""
