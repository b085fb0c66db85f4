"""Helpers that every layer uses: errors, argument checks, text, sampling and linear algebra."""
