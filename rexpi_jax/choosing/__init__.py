"""Choosing n and ω: estimates that solve nothing, searches that do, and tuning with optax.

Of the other folders, it may import `kernels`, `runtime` and `solver`.
"""
