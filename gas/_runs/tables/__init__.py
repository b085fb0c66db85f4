"""Cleaning a table of runs that exist already. Start with `dataset`."""
