"""Polynomial ridge approximation: a polynomial of a few directions, fitted to runs.

A ridge function is f(z) = g(Uᵀz), where the columns of U are a few orthonormal directions and g is
a polynomial. `analyze` and `analyze_samples` both find their subspace and surrogate this way. Read
the modules in this order:

- `data` holds the runs, centred and scaled, with their weights.
- `ridge` fits g along given directions, and takes a Gauss-Newton step in the directions.
- `penalties` estimates the penalties that keep a fit to few or noisy runs from overfitting.
- `degree` chooses the degree of g, and how far beyond the runs g is used.
- `starts` proposes directions to start from.
- `directions` optimises the directions of one dimension.
- `search` cross-validates fits of each dimension, and `candidates` chooses among them.
- `reduced` turns the result into a polynomial chaos in the user's units.
"""
