"""Orthonormal polynomials, polynomial chaos expansions, and the surrogate."""
