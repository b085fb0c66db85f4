"""Numba kernels: arrays in, arrays out. Nothing here imports from the rest of the package.

Start with `jit`, which says how they are compiled and when they use threads. Indices are often cast
to ``np.uint64``, because Numba's check for a negative index would stop a loop from vectorising.
"""
