"""Stopping an analysis whose new runs contradict the earlier runs that the user gave.

Earlier runs in other units, or of another model, would become extremes that the model never has. So
each round that describes the model is predicted from the earlier runs. If those are too few or lie
elsewhere, they are predicted from the new sample instead. Only the median run counts, and only if
it lies far outside its prediction interval, so a feature that one set of runs missed is no alarm.
Nor is a run beyond the range of the others, where the model may behave quite differently.
"""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.curves import even_indices
from gas._base.errors import ModelError
from gas._base.values import spread
from gas._fitting.polynomial.surrogate import predict_active
from gas._fitting.predictor import conformal_half_widths, evaluate_predictor, widened_half_widths
from gas._inputs.inputs import Inputs
from gas._inputs.points import user_points
from gas._planning.history import History
from gas._runs.runs import SWEEPS, Runs
from gas._runs.tables.dataset import read_dataset
from gas._runs.tables.screening import first_members
from gas._study.tables.conclusion import analyze_dataset

# So many runs, and so many outputs, are compared. Their fit takes about a second.
_RUNS = 200
_OUTPUTS = 16
# A surrogate is quick to fit. Runs that lie within so many of its errors need no closer look.
_SURROGATE_ERRORS = 1.5
# A contradiction lies outside its interval by so many half widths, and so many standard deviations.
_HALF_WIDTHS = 2.0
_DEVIATIONS = 0.1
# Fewer independent runs than this may have met a rare feature, and must be so many times as far
# off.
_FEW_RUNS = 3
_FARTHER = 20.0
# The range of n runs is widened by so many n-ths of itself. That leaves out few runs like them.
_RANGE_SLACK = 3.0
_SETTLING_SAMPLE = 8  # runs, after which no further round is compared


class ContradictedRuns(ModelError, ValueError):
    """New runs contradict the earlier ones. Its `runs` are only the new ones."""


class _Expectation:
    """What some `runs` say of the model's values elsewhere."""

    def __init__(self, inputs: Inputs, runs: Runs) -> None:
        self._inputs = inputs
        self._runs = runs.part(even_indices(len(runs), min(len(runs), _RUNS)))
        self.is_fitted = False
        with contextlib.suppress(ValueError):  # the runs are too few to fit
            self._quick = self._fitted(self._runs.y, predict=False)
            self.is_fitted = True

    def _fitted(self, y: np.ndarray, predict: bool) -> AnalysisRecord:
        inputs = self._inputs
        marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
        options: Any = {
            "correlation": inputs.correlation,
            "space": inputs.space,
            "failure_values": (),
        }
        table = read_dataset(self._runs.x, y, marginals, None, guess=False, **options)
        return analyze_dataset(table, None, seed=0, predict=predict)

    def _comparable(self, runs: Runs) -> Runs:
        """Those of the `runs` that lie within the range of the fitted ones in every input."""
        low, high = np.quantile(self._runs.x, [0, 1], axis=0)
        slack = _RANGE_SLACK * (high - low) / len(self._runs)
        beyond = np.maximum(low - runs.x, runs.x - high)
        is_near = (beyond <= slack).all(axis=1)
        return runs.part(is_near if is_near.sum() >= _FEW_RUNS else (beyond <= 0).all(axis=1))

    def disagreement(self, runs: Runs) -> tuple[Runs, int, float] | None:
        """One of the `runs`, an output at which most are contradicted, and what was expected."""
        if not (self.is_fitted and (runs := self._comparable(runs))):
            return None
        points = user_points(self._inputs, runs.x)
        deviations = np.minimum(spread(self._runs.y), spread(np.vstack([self._runs.y, runs.y])))
        surrogate = self._quick.surrogate
        rough = predict_active(surrogate, points.z.T @ surrogate.subspace.basis)
        errors = np.median(np.abs(runs.y - rough.reshape(runs.y.shape)), axis=0)
        rounding = 1e-6 * np.abs(self._runs.y).max(axis=0) + 1e-300
        allowed = _SURROGATE_ERRORS * np.sqrt(surrogate.unexplained) + _DEVIATIONS
        excess = errors / (allowed * deviations + rounding)
        output = int(excess.argmax())
        if excess[output] < 1:
            return None

        predictor = self._fitted(self._runs.y[:, output], predict=True).predictor
        assert predictor is not None
        expected = evaluate_predictor(predictor, points)
        half = conformal_half_widths(predictor, points, expected, 0.95)
        half = widened_half_widths(predictor, points, expected, 0.95, half)[0]
        allowed = _HALF_WIDTHS * half + _DEVIATIONS * deviations[output] + rounding[output]
        excess = np.abs(runs.y[:, output] - expected[0]) / allowed
        run = int(np.argsort(excess)[(len(excess) - 1) // 2])
        needed = _FARTHER if len(runs) < _FEW_RUNS else 1.0
        if excess[run] <= needed:
            return None
        return runs.part(np.array([run])), output, float(expected[0, run])


class EarlierRunsCheck:
    """Compares the earlier runs of a study with each of its first rounds, until that is settled."""

    def __init__(self) -> None:
        self._expectation: _Expectation | None = None
        self._is_settled = False

    def __call__(self, history: History) -> None:
        """Raise `ContradictedRuns` if the new runs of the `history` contradict its given ones."""
        if self._is_settled or not history.with_role("given"):
            return
        if history.rounds[-1][0].role not in ("survey", "refinement", "sample"):
            return
        inputs = history.plan.inputs
        runs = history.first_runs()
        outputs = even_indices(runs.y.shape[1], min(runs.y.shape[1], _OUTPUTS))
        compared = replace(runs, y=runs.y[:, outputs]).part(runs.ran)
        earlier = compared.part(compared.has_role("given"))
        new = compared.part(compared.has_role("sample", *SWEEPS))
        independent = new.part(first_members(new.groups)[:_RUNS])
        if not (independent and earlier):
            return
        refuse = functools.partial(_contradiction, history, outputs)
        self._expectation = self._expectation or _Expectation(inputs, earlier)
        if found := self._expectation.disagreement(independent):
            raise refuse(*found, "a new run", "the earlier runs")
        sample = new.part(new.has_role("sample"))
        if len(sample) < _SETTLING_SAMPLE:
            return
        # The earlier runs may be at a peak that the sample has missed, so more must be wrong.
        low, high = np.quantile(earlier.y, [0, 1], axis=0)
        is_apart = (low > sample.y.max(axis=0)) | (high < sample.y.min(axis=0))
        if is_apart.any() and (found := _Expectation(inputs, sample).disagreement(earlier)):
            raise refuse(*found, "an earlier run", "the new runs")
        self._is_settled = True


def _contradiction(
    history: History,
    outputs: np.ndarray,
    run: Runs,
    output: int,
    expected: float,
    one: str,
    others: str,
) -> ContradictedRuns:
    names = history.plan.outputs
    of = f" for '{names[outputs[output]]}'" if names else ""
    return ContradictedRuns(
        f"the new runs contradict the earlier runs that were given. For example, {one} gave "
        f"{run.y[0, output]:.5g}{of} at {history.plan.inputs.describe(run.x[0])}, where "
        f"{others} lead to about {expected:.5g}. Check the earlier runs' units, the order of their "
        "columns, and that they are of this model. Then start again, with the new runs and any "
        "corrected ones as the earlier runs"
    )
