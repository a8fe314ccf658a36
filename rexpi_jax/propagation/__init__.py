"""One rational step exp(-itH) v: `Propagator`, the design of its poles, and a table of ready ones.

It may import from `operators`, `planning`, `solver` and `rational`.
"""
