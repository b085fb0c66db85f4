"""Pictures of a result. They need matplotlib, which the ``plot`` extra installs.

Each function draws on the `ax` it is given, or on a new pyplot figure, and returns the axes.
`gas.Analysis.plot` puts them all in one figure.
"""

from gas.plots._answers import distribution, importance, predictions
from gas.plots._curve import curve
from gas.plots._effects import effects
from gas.plots._spectrum import spectrum
from gas.plots._summary import summary
from gas.plots._weights import weights

__all__ = [
    "curve",
    "distribution",
    "effects",
    "importance",
    "predictions",
    "spectrum",
    "summary",
    "weights",
]
