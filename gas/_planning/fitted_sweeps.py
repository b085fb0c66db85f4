"""Sweeps that are run on a fit, in place of the model.

A small budget pays for only a few base points, which give a poor B and Γ. A fit has learnt from all
the runs, and can be swept at thousands of base points. So its sweeps are the ones that a result
reports, unless the real ones are so many, or the fit is so poor, that they know better.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._fitting.polynomial.chaos import evaluate
from gas._fitting.predictor import PredictorRecord, evaluate_predictor
from gas._fitting.quadrature import power_of_two
from gas._fitting.ridge.reduced import ReducedFit
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points
from gas._planning.designs import SweepDesign
from gas._planning.rounds import PooledSample
from gas._planning.sweep_reader import SweepReader
from gas._subspace.subspace import Survey

Predict = Callable[[np.ndarray], np.ndarray]  # from points (n, d) to values (n, k)
Locate = Callable[[np.ndarray], Points]  # from points (n, d) to those that a predictor takes

_BASE_POINTS = 256  # for the surrogate's Γ
_MAX_NUMBERS = 2**18  # in that sweep's values, and in the points of its active steps
# The limits of a sweep on a fit, which hold it to a tenth of the time of the fit itself.
_MOST_BASE_POINTS = 4096
_MOST_POINTS = 2**16
_MOST_VALUES = 2**21
_MOST_COORDINATES = 2**25
_MOST_TIME = 4e8  # in nanoseconds, by the predictor's cost formula
_SCALING_RUNS = 2**16  # from which an output's variance is taken
_LEAST_GAIN = 4  # times as many base points as the real sweep has
# The real B is the better one if the unexplained share, times the root of the number of its base
# points, is over this (tuned).
_REAL_IS_BETTER = 2.0


def fitted_base_points(d: int, k: int, cost: float) -> int:
    """The base points for a fit of k outputs, whose prediction takes `cost` nanoseconds."""
    points = min(_MOST_POINTS, _MOST_VALUES / k, _MOST_COORDINATES / d, _MOST_TIME / cost)
    return min(max(power_of_two(1.5 * points / (d + 1)), 2), _MOST_BASE_POINTS)


def fit_knows_better(unexplained: float, fitted: int, real: int) -> bool:
    """Whether `fitted` base points on a fit give a better B than `real` ones on the model."""
    return fitted >= _LEAST_GAIN * real and unexplained * real**0.5 < _REAL_IS_BETTER


def surrogate_values(
    inputs: Inputs, frame: np.ndarray, fit: ReducedFit, x: np.ndarray
) -> np.ndarray:
    """The values (n, k) of the surrogate's `fit` along a `frame`, at points `x` (n, d)."""
    w = inputs.standardize(x) @ frame[:, : fit.pce.exponents.shape[1]]
    return evaluate(fit.pce, w, fit.trust_radius).reshape(len(x), -1)


def surrogate_sweep(
    inputs: Inputs, frame: np.ndarray, fit: ReducedFit, seed: int
) -> tuple[SweepDesign, np.ndarray]:
    """A sweep along `frame`, and the values (points, k) of the surrogate's `fit` at its points."""
    dim = fit.pce.exponents.shape[1]
    k = np.size(fit.unexplained)
    size = int(np.clip(_MAX_NUMBERS // ((inputs.d + 1) * max(k, dim + 1)), 1, _BASE_POINTS))
    design = SweepDesign("gamma", size, seed, frame)
    layout = design.layout(inputs)
    x = np.vstack([layout.x, layout.points(layout.paths, 0, layout.steps(), 0, dim)])
    active = surrogate_values(inputs, frame, fit, x)
    # A step along an inactive direction leaves the surrogate at its base point's value.
    return design, np.vstack([active, np.tile(active[:size], (inputs.d - dim, 1))])


class FittedSweeps(NamedTuple):
    """Sweeps on the fits of one analysis, whose `sample` gives the outputs' variances."""

    reader: SweepReader
    sample: PooledSample
    seed: int

    def missed(self, unexplained: Any, survey: Survey) -> float:
        """The sum of Γ for a linear trend with the share of the variance that is `unexplained`."""
        ran = self.sample.ran[:_SCALING_RUNS]
        weights = self.sample.weights[:_SCALING_RUNS][ran]
        values, scales = self.reader.reduced(self.sample.values[:_SCALING_RUNS][ran], survey.scales)
        offsets = (values - np.average(values, 0, weights)) * np.where(scales > 0, scales, 1.0)
        variance = np.average(offsets**2, 0, weights).sum()
        return float(variance * np.mean(unexplained) / self.reader.inputs.standard.variance)

    def _values(self, design: SweepDesign, predict: Predict) -> np.ndarray:
        return np.concatenate([predict(x) for x in design.points(self.reader.inputs)])

    def _survey(self, predict: Predict, size: int, unexplained: Any) -> Survey:
        """The paper's B, from `size` base points on a fit that leaves so much `unexplained`."""
        design = SweepDesign("survey", size, self.seed)
        survey = self.reader.survey(design, self._values(design, predict))
        return replace(survey, missed=self.missed(unexplained, survey))

    def surrogate_survey(self, frame: np.ndarray, fit: ReducedFit) -> Survey:
        """The B of the surrogate's `fit` along a `frame`."""
        inputs = self.reader.inputs
        size = fitted_base_points(inputs.d, np.size(fit.unexplained), cost=1.0)
        predict = functools.partial(surrogate_values, inputs, frame, fit)
        return self._survey(predict, size, fit.unexplained)

    def if_better(
        self, result: AnalysisRecord, predictor: PredictorRecord, locate: Locate, real: int
    ) -> AnalysisRecord:
        """Take a `result`'s B and Γ from a `predictor`, if it beats so many `real` base points."""
        inputs = self.reader.inputs
        errors = np.atleast_1d(predictor.unexplained)
        size = fitted_base_points(inputs.d, len(errors), predictor.cost)
        if not fit_knows_better(errors.mean(), size, real):
            return result

        def predict(x: np.ndarray) -> np.ndarray:
            return evaluate_predictor(predictor, locate(x)).T

        survey = self._survey(predict, size, errors)
        if not survey.eigenvalues.any():  # the predictor is constant, but a sweep may not be
            return result
        design = SweepDesign("gamma", max(size // 2, 2), self.seed, result.subspace.frame)
        gammas = self.reader.gammas(survey, design, self._values(design, predict))
        if gammas is not None:
            gammas += survey.missed / inputs.d
        subspace = replace(result.subspace, gammas=gammas, survey=survey, later_columns=None)
        surrogate = replace(result.surrogate, subspace=subspace)
        return replace(result, subspace=subspace, surrogate=surrogate)
