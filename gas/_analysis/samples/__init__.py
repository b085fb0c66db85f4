"""Analysing a table of runs that exist already."""
