"""A posterior with the result that it belongs to, as the package passes it around."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord, require_predictor
from gas._answers.given import BoundedEstimate
from gas._answers.rare import normal_points
from gas._base.checks import read_only
from gas._base.values import per_output
from gas._calibration.finding import Finding
from gas._calibration.forecasts import Forecasts, forecast_draws
from gas._calibration.measurements import Measurements
from gas._calibration.runs import UsableRuns
from gas._fitting.estimate import Estimate
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points
from gas._subspace.fixed import with_fixed_axes
from gas._subspace.quotients import gradient_quotients
from gas._subspace.subspace import SubspaceRecord, Survey

# Along a direction that the data inform, they halve the prior's variance or more.
_INFORMED = 1.0


@dataclass(frozen=True, eq=False)
class PosteriorRecord:
    """The internal form of a `Posterior`, which documents the public fields."""

    result: AnalysisRecord
    measurements: Measurements
    finding: Finding

    @property
    def inputs(self) -> Inputs:
        return self.result.subspace.inputs

    @cached_property
    def points(self) -> Points:
        """The draws, in the inputs that vary."""
        return normal_points(self.inputs.varying, self.finding.scores)

    @cached_property
    def x(self) -> np.ndarray:
        """The draws (n, d) of all inputs."""
        return read_only(self.inputs.with_fixed(np.ascontiguousarray(self.points.x.T)))

    @property
    def best(self) -> np.ndarray:
        return self.x[self.finding.best]

    @cached_property
    def deviations(self) -> np.ndarray:
        """The noise (m,) of each measured output: as stated, or its posterior median."""
        measurements = self.measurements
        medians = np.append(np.median(self.finding.noises, axis=0), np.nan)
        return np.fmin(measurements.deviations, medians[measurements.noises])

    @property
    def noise(self) -> Any:
        def of(rows: np.ndarray) -> Any:
            own = self.deviations[rows]
            return float(own[0]) if (own == own[0]).all() else own

        noises = {key: of(rows) for key, rows in self.measurements.keys.items()}
        return noises.get("", noises)

    @cached_property
    def subspace(self) -> SubspaceRecord:
        inputs = self.inputs.varying
        quotients = gradient_quotients(self.finding.slopes[:, None], np.ones(1))
        survey = Survey.of(quotients, "gradient", None)
        dim = max(int((survey.eigenvalues * inputs.standard.variance > _INFORMED).sum()), 1)
        subspace = SubspaceRecord(survey.eigenvectors, None, dim, "gradient", 0, inputs, survey)
        return with_fixed_axes(subspace, self.inputs)

    @cached_property
    def forecasts(self) -> Forecasts:
        predictor = require_predictor(self.result, "a forecast")
        draws = forecast_draws(UsableRuns.of_result(self.result), self.measurements, self.points)
        return Forecasts(predictor, draws=draws)

    @cached_property
    def mean(self) -> Estimate:
        distributions = self.forecasts.distributions
        outputs = self.result.subspace.outputs
        values, errors = np.transpose([each.mean() for each in distributions])
        replicates = np.transpose([each.values.mean(axis=1) for each in distributions])
        replicates += values - replicates.mean(axis=0)
        parts = (per_output(read_only(part), outputs) for part in (values, errors, replicates))
        bounds = np.transpose([each.unseen.bounds for each in distributions if each.unseen])
        return BoundedEstimate(
            next(parts), next(parts), next(parts), self.result.evaluations, bounds
        )
