"""The state at any times, within one tolerance: `evolve`, its plans, and one file for each method.

A method knows H only as a `Kind`.

Of the other folders, it may import `inputs`, `linear`, `operators`, `propagation` and `runtime`.
"""
