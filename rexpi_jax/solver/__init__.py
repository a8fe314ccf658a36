"""`solve`. `driver.py` is the paper's Algorithm 1, and the rest brings batches to it and takes results from it.

Of the other folders, it may import `kernels`, `rational` and `runtime`.
"""
