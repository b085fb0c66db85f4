"""The user's model: the distribution of its inputs, and the calls to its function."""
