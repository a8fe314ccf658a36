"""The state at any times, within one tolerance: `evolve`, its plans, and one file for each method.

A method knows H only as a `Kind`. This folder may import from `operators` and `propagation`.
"""
