"""The user's model, and the calls to its function or program."""
