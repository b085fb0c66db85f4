"""Kernels that build the points of a sweep and sum its difference quotients."""
