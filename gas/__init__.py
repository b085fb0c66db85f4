"""Gradient-free dimension reduction by the global active subspace method."""

from gas._errors import AnalysisWarning, ModelError

__all__ = ["AnalysisWarning", "ModelError"]
