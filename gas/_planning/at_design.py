"""The result of a study that ends in a design. It describes the model at that design.

The predictor still takes any design, but its answers are summed with the variables held there, and
are corrected by the final sample. The directions and the surrogate come from the runs at the
design.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gas._aims.aim import RunsSoFar
from gas._aims.design.aim import DesignAim
from gas._aims.design.space import DesignSpace
from gas._aims.guide import FEW_INPUTS, focused_runs
from gas._answers.analysis_record import AnalysisRecord
from gas._answers.answers import output_distributions
from gas._answers.distribution import OutputDistribution
from gas._base.errors import ModelError
from gas._base.sampling import substream
from gas._base.values import per_output, spread, varies
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.estimate import Estimate, from_replicates
from gas._fitting.fit import fit_groups
from gas._fitting.held_out import HeldOut
from gas._fitting.predictor import PredictorRecord, evaluate_predictor
from gas._fitting.training import found_reduction
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points, user_points
from gas._planning.aimed_rounds import runs_so_far
from gas._planning.designs import PointDesign, SampleDesign
from gas._planning.history import History
from gas._planning.rounds import PooledSample
from gas._subspace.fixed import with_fixed_axes

_RUN_FACTS = ("design_not_safe", "failure_marker", "dropped_runs")  # other warnings are of ranges
_PROBE_POINTS = 1024
_FLAT = 0.02  # of an output's spread over all runs: a predictor that varies by less is constant
# A run is not fitted if it lies so many times their range beyond this nearest share (tuned).
_FAR = 3.0
_NEAR = 0.7
_REPLICATE_LENGTH = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class _FinalSample(SampleDesign):
    """A sample whose standard points `z` (n, d) have been drawn already."""

    z: np.ndarray

    def standard_points(self, inputs: Inputs, begin: int, end: int) -> Iterator[np.ndarray]:
        yield self.z[begin:end]


def _usual_range(y: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The values (2, k) beyond which a run at a far design would spoil the fit near this one."""
    near = y[distances <= np.nanquantile(distances, _NEAR)]
    reach = _FAR * np.where(varies(near), np.ptp(near, axis=0), np.inf)
    return np.array([near.min(axis=0) - reach, near.max(axis=0) + reach])


def _within(y: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.asarray(((ends[0] <= y) & (y <= ends[1])).all(axis=1))


def _mean(predictor: PredictorRecord, is_exact: np.ndarray) -> Estimate:
    """The mean at the design. Where `is_exact` (k,), it is the plain mean of the final runs.

    That is also used if the predictor does not help. The gap between the two is then an error.
    """
    distributions = output_distributions(predictor)
    values, errors = np.transpose([each.mean() for each in distributions])
    for i, each in enumerate(distributions):
        if is_exact[i] or each.unexplained >= 1:
            plain = OutputDistribution.of_rows(each.held, each.row, 1.0)
            value, error = plain.mean() if each.unit else (each.successful_y[0], 0.0)
            errors[i] = 0.0 if is_exact[i] else np.hypot(error, values[i] - value)
            values[i] = value
    replicates = np.tile(values, (len(distributions[0].values), 1))
    return from_replicates(replicates, len(distributions[0].y), predictor.subspace.outputs, errors)


class AtDesign(NamedTuple):
    """A `history` whose latest `aim` has found a design, at which some final runs succeeded."""

    history: History
    aim: DesignAim
    x: np.ndarray  # this and the next are of the final sample: (n, d) and (n, k)
    y: np.ndarray

    @classmethod
    def of(cls, history: History, result: AnalysisRecord) -> Self | None:
        aim = next(iter(result.aims), None)
        if not isinstance(aim, DesignAim) or aim.finding is None:
            return None
        design, y = history.with_role("final")[-1]
        return None if np.isnan(y).all() else cls(history, aim, design.x, y)

    def _runs_to_fit(
        self, so_far: RunsSoFar, space: DesignSpace, seed: int
    ) -> tuple[TrainingData, np.ndarray]:
        """The runs, and for each that judges the fit its row in the final sample, or else −1."""
        all_runs = so_far.scattered
        last = len(all_runs) - np.argmax(all_runs.has_role("final")[::-1])
        final = np.arange(last - len(self.x), last)
        distances = space.distances(all_runs.x, space.positions(self.x[:1])[0])
        distances[final] = -1.0
        distances[~all_runs.ran] = np.nan
        usual = _usual_range(all_runs.values, distances)
        kept = np.where(_within(all_runs.values, usual), distances, np.nan)
        if not _within(so_far.sweeps.values, usual).all():
            so_far = so_far._replace(sweeps=so_far.sweeps.part(slice(0)))
        runs, rows = focused_runs(so_far, kept, seed)
        return runs, np.where(np.isin(rows, final), rows - final[0], -1)

    def with_predictor(self, result: AnalysisRecord, progress: bool | None) -> AnalysisRecord:
        """Add to a `result` a predictor that is judged near the design, and the mean there."""
        plan = self.history.plan
        seed = substream(plan.seed, "predictor")
        space = DesignSpace(plan.inputs, self.aim.variables)
        so_far = runs_so_far(self.history, self.aim)._replace(inputs=space.inputs)
        all_runs = so_far.scattered
        runs, rows = self._runs_to_fit(so_far, space, seed)
        folds = int(space.inputs.d > FEW_INPUTS)
        reduction = found_reduction(runs, so_far.frame, space.inputs.standard.variance**0.5, folds)
        ensembles, validation = fit_groups(runs, reduction, plan.outputs, progress)

        is_final = rows >= 0
        design = np.full(space.inputs.d, np.nan)
        design[space.columns] = self.x[0, space.columns]
        predictor = PredictorRecord(
            per_output(validation.unexplained, plan.outputs),
            replace(result.subspace, inputs=space.inputs),
            ensembles,
            noisy=self.history.noisy,
            other_z=runs.points.z.T[: len(rows)][~is_final],
            design=design,
        )
        points = user_points(space.inputs, self.x)
        predicted = evaluate_predictor(predictor, points)
        predicted[:, rows[is_final]] = validation.values[:, is_final]
        finding = self.aim.finding
        assert finding is not None
        weights = np.ones(len(self.x)) if finding.chances is None else finding.chances
        held = HeldOut.of(points.z.T, self.y.T.copy(), predicted, weights, seed)
        predictor = replace(predictor, held_out=(held,))

        # An output is a constant here if the runs and the predictor agree on that. If only the
        # final runs are all alike, as with a rare spill, they cannot check the predictor at all.
        is_there = all_runs.ran & (all_runs.x == self.x[0])[:, space.columns].all(axis=1)
        usual = evaluate_predictor(predictor, predictor.quadrature("probe", 0, _PROBE_POINTS)[0])
        is_constant = np.ptp(usual, axis=1) <= _FLAT * spread(runs.y.T)
        is_constant &= ~varies(all_runs.values[is_there])
        y = self.y[held.ran]
        errors = (y - predicted.T[held.ran]) / np.where(varies(y), spread(y), np.inf)
        unexplained = np.where(varies(y), (errors**2).mean(axis=0), 1.0 - is_constant)
        predictor = replace(predictor, unexplained=per_output(unexplained, plan.outputs))

        # The result's own answers are about the runs that succeed, and the check is about all.
        is_shared = not (finding.counted or finding.failed[1])
        codes = _RUN_FACTS if finding.failed[1] else _RUN_FACTS[:-1]
        return replace(
            result,
            predictor=predictor,
            mean=_mean(predictor, is_constant | (finding.chances is not None)),
            aims=(self.aim,),
            tails=(finding.tail,) if finding.tail and is_shared else (),
            diagnostics=tuple(one for one in result.diagnostics if one.code in codes),
        )

    def with_directions(self, result: AnalysisRecord) -> AnalysisRecord:
        """Give a delivered `result` the directions and the surrogate at the design, if any."""
        predictor = result.predictor
        assert predictor is not None
        ranges = predictor.subspace.inputs
        marginals = (predictor.base.marginals.get(j, m) for j, m in enumerate(ranges.marginals))
        inputs = replace(ranges, marginals=tuple(marginals))
        if not inputs.free.any() or (self.aim.finding and self.aim.finding.chances is not None):
            return result
        is_uncertain = inputs.free[ranges.free]
        d = inputs.varying.d
        z = inputs.varying.standardize(self.x[:, is_uncertain])
        sample = _FinalSample(len(z), 0, np.arange(d), _REPLICATE_LENGTH, np.ones(d), z=z)
        local = History(self.history.plan._replace(inputs=inputs, dim=None, earlier=None))
        local.rounds = [(sample, self.y)]
        for design, values in self.history.with_role("check"):
            if (design.x[0] == self.x[0])[~is_uncertain].all():
                local.rounds.append((PointDesign("check", design.x[:, is_uncertain]), values))

        def locate(x: np.ndarray) -> Points:
            return user_points(ranges, inputs.with_fixed(x))

        with contextlib.suppress(ModelError):  # too few of the runs succeeded
            pooled = PooledSample(inputs.varying, [(sample, self.y)])
            sweeps = local.fitted_sweeps(pooled, self.y[pooled.ran])
            found = sweeps.if_better(local.concluded(""), predictor, locate, 0)
            subspace = with_fixed_axes(found.subspace, inputs)
            surrogate = replace(found.surrogate, subspace=subspace)
            result = replace(
                result, subspace=subspace, surrogate=surrogate, errors_by_dim=found.errors_by_dim
            )
        return result
