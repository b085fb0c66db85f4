"""Kernels for fitting: matrix products, polynomials, covariances and term selection."""
