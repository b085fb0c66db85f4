"""Saving and loading an analysis, in every released format version."""
