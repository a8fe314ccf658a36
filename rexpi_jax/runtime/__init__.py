"""All that knows JAX's insides or the machine: traces, closures, meshes, batches, devices and costs.

The rest of the package uses only JAX's stable names, and names no platform.

Of the other folders, it may import none.
"""
