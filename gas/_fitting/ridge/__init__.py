"""The search for a ridge function: a polynomial of a few directions."""
