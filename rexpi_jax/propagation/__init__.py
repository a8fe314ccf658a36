"""One rational step exp(-itH) v: `Propagator`, the design of its poles, and a table of ready ones.

Of the other folders, it may import `choosing`, `inputs`, `linear`, `methods`, `operators`, `rational`, `runtime`,
`shifted` and `solver`.
"""
