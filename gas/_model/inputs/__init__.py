"""The inputs: their distributions, their names, and the standard spaces that they map to."""
