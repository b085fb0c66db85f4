"""Gradient-free dimension reduction by the global active subspace method.

Ruilong Yue and Giray Ökten (2023). The Global Active Subspace Method. arXiv:2304.14142.
"""

import importlib
from types import ModuleType

from gas import aim
from gas._aims.design.answer import Design
from gas._answers.answer import Answer
from gas._answers.indices import SobolIndices
from gas._answers.prediction import Predictor
from gas._base.errors import AnalysisWarning, Diagnostic, ModelError
from gas._base.version import __version__ as __version__
from gas._calibration.posterior import Posterior
from gas._fitting.estimate import Estimate
from gas._fitting.polynomial.chaos import PolynomialChaos
from gas._fitting.polynomial.surrogate import Surrogate
from gas._model.model import Model
from gas._model.program.program import Program
from gas._study.analyze import analyze
from gas._study.analyze_samples import analyze_samples
from gas._study.regression import estimate_mean, fit_surrogate
from gas._study.result import Analysis, load
from gas._study.study import Study
from gas._subspace.estimators import active_subspace, global_active_subspace
from gas._subspace.refine import refine
from gas._subspace.subspace import Subspace

__all__ = [
    "Analysis",
    "AnalysisWarning",
    "Answer",
    "Design",
    "Diagnostic",
    "Estimate",
    "Model",
    "ModelError",
    "PolynomialChaos",
    "Posterior",
    "Predictor",
    "Program",
    "SobolIndices",
    "Study",
    "Subspace",
    "Surrogate",
    "active_subspace",
    "aim",
    "analyze",
    "analyze_samples",
    "estimate_mean",
    "fit_surrogate",
    "global_active_subspace",
    "load",
    "refine",
]


def __getattr__(name: str) -> ModuleType:
    """Import a public submodule on first use, so that `import gas` needs no optional package."""
    if name in ("examples", "plots", "sklearn"):
        return importlib.import_module(f"gas.{name}")
    raise AttributeError(f"module 'gas' has no attribute {name!r}")
