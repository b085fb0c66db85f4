"""Errors, argument checks, text, sampling and frames, which every layer uses."""
