"""Choosing the points to run, round by round."""
