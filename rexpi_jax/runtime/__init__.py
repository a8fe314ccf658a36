"""All that knows JAX's insides or the machine: traces, closures, meshes, batches, hardware and costs.

The rest of the package uses only JAX's stable names.

Of the other folders, it may import none.
"""
