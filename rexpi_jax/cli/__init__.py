"""The `rexpi-jax` command: its arguments, its two subcommands, and the files that they write.

Of the other folders, it may import `choosing`, `precise`, `rational`, `runtime` and `solver`.
"""
