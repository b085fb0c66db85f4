"""Linear algebra and orthonormal frames."""
