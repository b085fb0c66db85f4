"""A subspace, surrogate and mean from runs that exist already."""
