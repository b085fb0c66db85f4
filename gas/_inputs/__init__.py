"""A model's inputs: their names, their distributions, and the standard space that they map to.

Start with `inputs`, which defines the terms that the other modules use.
"""
