"""`Approximant`, the one type that every method returns, with its poles and its other forms.

Of the other folders, it may import `kernels`, `linear` and `runtime`.
"""
