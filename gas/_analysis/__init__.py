"""Runs in, conclusions out: the result, its mean, diagnostics and archive."""
