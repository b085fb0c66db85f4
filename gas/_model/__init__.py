"""The law of the inputs, the standard spaces, and calling the user's function."""
