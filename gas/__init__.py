"""Gradient-free dimension reduction by the global active subspace method."""

import importlib
from types import ModuleType

from gas._analysis import Analysis
from gas._analyze import analyze
from gas._chaos import PolynomialChaos
from gas._errors import AnalysisWarning, ModelError
from gas._estimate import Estimate
from gas._estimators import active_subspace, global_active_subspace
from gas._model import Model
from gas._refine import refine
from gas._samples.analysis import analyze_samples
from gas._storage import load
from gas._study import Study
from gas._subspace import Subspace
from gas._surrogate import Surrogate, estimate_mean, fit_surrogate

__all__ = [
    "Analysis",
    "AnalysisWarning",
    "Estimate",
    "Model",
    "ModelError",
    "PolynomialChaos",
    "Study",
    "Subspace",
    "Surrogate",
    "active_subspace",
    "analyze",
    "analyze_samples",
    "estimate_mean",
    "fit_surrogate",
    "global_active_subspace",
    "load",
    "refine",
]


def __getattr__(name: str) -> ModuleType:
    """Import a public submodule on first use, so that `import gas` needs no extra."""
    if name in ("examples", "plots", "sklearn"):
        return importlib.import_module(f"gas.{name}")
    raise AttributeError(f"module 'gas' has no attribute {name!r}")
