"""The predictor: fitting it, evaluating it, and integrating it over the inputs' distribution.

`gas._fitting.ensemble` explains the method. This module converts the user's points to the form that
the ensembles take, evaluates them in chunks, and draws the quadrature points on which means and
answers rest. The number of points follows from a cost formula and not from a timer, so that results
are the same on every machine.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from gas._analysis.change import Change
from gas._analysis.coverage import Coverage, widened
from gas._analysis.held_out import HeldOut
from gas._base.algebra.linear import product
from gas._base.algebra.reflections import frame_map
from gas._base.checks import confidence
from gas._base.curves import FEW_OUTPUTS, even_indices, output_groups
from gas._base.errors import warn
from gas._base.records import Wrapper, unwrap, wrap, wrapper_of
from gas._base.sampling import substream, widened_weights
from gas._base.text import each_or_range, percent
from gas._base.threads import thread_map
from gas._base.values import per_output, spread, varies
from gas._fitting.ensemble.coordinates import Points
from gas._fitting.ensemble.field import Field, fit_field
from gas._fitting.ensemble.packed import PackedEnsembles
from gas._fitting.ensemble.stacking import CrossValidation, Ensemble, fit_stacks
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._kernels.marginals import MAX_SCORE
from gas._model.execution.progress import Steps
from gas._model.inputs.inputs import Inputs
from gas._model.model import Model
from gas._subspace.estimators import global_active_subspace
from gas._subspace.subspace import Subspace, SubspaceRecord

_CHUNK_POINTS, _CHUNK_NUMBERS = 2**11, 2**20  # that are predicted at a time
_FEW_POINTS = 16  # up to this many, the calls from Python cost more than the arithmetic
_BASE_POINTS = (32, 4096)  # the range for `Predictor.subspace`
_SWEPT_POINTS, _SWEPT_NUMBERS = 2**18, 2**24  # the most that its sweeps may hold
_QUADRATURE_NUMBERS = 2**22  # the most in one set of quadrature points
_TAIL_POINTS = 2**12  # quadrature points at which a fit looks for tail errors
MEAN_POINTS = 2**14  # in each replicate of the predictor's mean
REPLICATES = 16  # independent sets of quadrature points behind an answer
_SAMPLE_POINTS, _SAMPLE_VALUES = (32, 2**14), 2**21  # in each set: their range, and the most values
_ANSWER_TIME = 1.2e9  # nanoseconds
_DRAW_COST = 40.0  # nanoseconds to draw one input of one point
_SKETCH_OUTPUTS = 256
_UNLIKELY_SCORE = 6.0  # a normal variable passes it twice in 10⁹ draws
_WIDENING = 1.35  # of the leading normal axes, as for the first axis of the planner's sample


@dataclass(frozen=True, eq=False)
class PredictorRecord:
    """The internal form of a `Predictor`, with caches of what is costly to compute from it."""

    unexplained: Any
    subspace: SubspaceRecord  # the surrogate's subspace
    ensembles: tuple[Ensemble, ...]  # each predicts some of the outputs
    held_out: tuple[HeldOut, ...] = ()  # one for each set of outputs that has its own runs
    noisy: bool | None = None  # whether two runs at one point can differ; None if unknown
    between_levels: np.ndarray | None = None  # (k,): the typical error between the levels of a grid
    other_z: np.ndarray | None = None  # (m, d): the standard points of aimed and given runs
    change: Change | None = None  # of the inputs, for Sobol' indices under it; never stored
    # The Sobol' estimates made so far, by grouping. Summaries and plots share them.
    sobol_cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that a prediction takes at one point."""
        return sum(ensemble.cost for ensemble in self.ensembles)

    @functools.cached_property
    def packed(self) -> PackedEnsembles | None:
        """The ensembles in the form that is quickest at a few points, if they have one."""
        packable = PackedEnsembles.packable(self.ensembles)
        return PackedEnsembles(self.ensembles, np.size(self.unexplained)) if packable else None

    @functools.cached_property
    def usual_ranges(self) -> np.ndarray:
        """The ranges (2, d) within which no input is outside its support or very unlikely."""
        inputs = self.subspace.inputs
        if inputs.standard.bounded:
            return inputs.support
        scores = np.outer([-1.0, 1.0], np.full(inputs.d, _UNLIKELY_SCORE))
        return replace(inputs, correlation=None).to_user(scores)

    @functools.cached_property
    def swept_subspace(self) -> SubspaceRecord:
        """The subspace that the paper's method finds with the predictor in place of the model."""
        if (small := thinned_predictor(self)[0]) is not self:
            return small.swept_subspace
        inputs, outputs = self.subspace.inputs, self.subspace.outputs

        def predict(x: np.ndarray) -> np.ndarray:
            return evaluate_predictor(self, points_of(inputs, inputs.to_standard(x), x)).T

        marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
        options: dict[str, Any] = {"space": inputs.space, "correlation": inputs.correlation}
        model = Model(predict, marginals, outputs=outputs, progress=False, **options)
        points = min(_SWEPT_POINTS, _SWEPT_NUMBERS / max(inputs.d, 8 * len(outputs or ())))
        m1 = power_of_two(np.clip(points / inputs.d, *_BASE_POINTS))
        return replace(unwrap(global_active_subspace(model, m1=m1, rng=0)), evaluations=0)

    @functools.cached_property
    def distribution_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Predictions (k, replicates, n) over the inputs' distribution, and their weights.

        The weights (replicates, n) sum to 1 in each replicate.
        """
        cost = (self.cost + _DRAW_COST * self.subspace.inputs.d) * REPLICATES
        n = affordable(cost, _SAMPLE_POINTS, _SAMPLE_VALUES / np.size(self.unexplained))
        seeds = (substream(self.held_out[0].seed, "answers", i) for i in range(REPLICATES))
        parts = [quadrature_points(self.subspace, seed, n) for seed in seeds]
        values = np.stack([evaluate_predictor(self, points) for points, _ in parts], axis=1)
        return values, np.array([weights for _, weights in parts])

    @functools.cached_property
    def coverages(self) -> list[tuple[HeldOut, Coverage]]:
        """The region that each set of runs covers. Release 0.2 kept no points of a plain table."""
        inputs, basis, found = self.subspace.inputs, self.subspace.basis, []
        for held in self.held_out:
            if len(z := held.z[held.ran[: len(held.z)]]) > 2:
                every = z if self.other_z is None else np.vstack([z, self.other_z])
                found.append((held, Coverage(inputs, basis, every, len(z))))
        return found

    @functools.cached_property
    def residual_scores(self) -> list[np.ndarray]:
        """For each set of runs, its first residuals (k, m), scaled so that 90% of them are as large
        as 90% of standard normal variables.
        """
        scores = []
        for held in self.held_out:
            residuals = (held.y - held.predicted)[:, : len(held.z)][:, held.ran[: len(held.z)]]
            weights = held.weights[: len(held.z)][held.ran[: len(held.z)]]
            size = np.quantile(
                np.abs(residuals), 0.9, axis=1, weights=weights, method="inverted_cdf"
            )
            scores.append(
                residuals / np.where(size > 0, size, np.inf)[:, None] * special.ndtri(0.95)
            )
        return scores

    def points(self, z: np.ndarray) -> Points:
        """The points at which to predict, for standard points `z` (n, d) and any `change`."""
        return self.change.points(z) if self.change else points_of(self.subspace.inputs, z)

    def selected(self, positions: np.ndarray, names: tuple[str, ...] | None) -> "PredictorRecord":
        """The predictor of the outputs at `positions`, which get these `names`."""
        renumbered = np.full(np.size(self.unexplained), -1)
        renumbered[positions] = np.arange(len(positions))
        ensembles, held_out = [], []
        for ensemble in self.ensembles:
            if len(rows := np.flatnonzero(renumbered[ensemble.outputs] >= 0)):
                part = (
                    ensemble
                    if len(rows) == len(ensemble.outputs)
                    else Field.around(ensemble).selected(rows)
                )
                ensembles.append(replace(part, outputs=renumbered[part.outputs]))
        for held in self.held_out:
            if len(rows := np.flatnonzero(renumbered[held.outputs] >= 0)):
                outputs, y = renumbered[held.outputs[rows]], held.y[rows]
                held_out.append(replace(held, outputs=outputs, y=y, predicted=held.predicted[rows]))
        return replace(
            self,
            unexplained=per_output(self.unexplained[positions], names),
            subspace=with_outputs(self.subspace, names),
            ensembles=tuple(ensembles),
            held_out=tuple(held_out),
            between_levels=None if self.between_levels is None else self.between_levels[positions],
        )

    @functools.cached_property
    def thinned(self) -> tuple["PredictorRecord", np.ndarray]:
        """The predictor of the scalars and of some points of each curve, and their positions."""
        names = self.subspace.outputs or ()
        groups = output_groups(names)
        kept = np.sort(
            np.concatenate(
                [g[even_indices(len(g), _SKETCH_OUTPUTS // len(groups))] for g in groups]
            )
        )
        return self.selected(kept, tuple(names[i] for i in kept)), kept


def with_outputs(subspace: SubspaceRecord, names: tuple[str, ...] | None) -> SubspaceRecord:
    return replace(subspace, survey=replace(subspace.survey, outputs=names))


@wrapper_of(PredictorRecord)
@dataclass(frozen=True, eq=False, repr=False)
class Predictor(Wrapper[PredictorRecord]):
    """The most accurate approximation of the model from its runs. Call it on points ``(n, d)``.

    It is a weighted mean of a Gaussian process, sparse polynomials and a ridge polynomial.

    Attributes
    ----------
    unexplained : float, or ndarray (k,) for k outputs
        E[(predictor − f)²] / Var f, from held-out runs. Noise in the model counts towards it.
    """

    unexplained: Any

    def __call__(self, x: Any) -> np.ndarray:
        """Predict at points `x` (n, d) in the user's units, giving (n,) or (n, k)."""
        return predict_rows(self._record, x, None)

    def interval(self, x: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A prediction interval for a new run at each point, wider where less is known.

        Far from all runs it is wide however exact the fit looks, since no run has checked it there.

        Parameters
        ----------
        x : array (n, d)
        level : float
            The share of runs that should fall inside, over the distribution of the inputs. At a
            single point the share may differ.

        Returns
        -------
        low, high : ndarray (n,), or (n, k) for k outputs
        """
        level = confidence(level)

        def bounds(points: Points) -> np.ndarray:
            values = evaluate_predictor(self._record, points)
            half = conformal_half_widths(self._record, points, values, level)
            half = widened_half_widths(self._record, points, values, level, half)
            out = np.array([values - half, values + half])
            for ensemble in self._record.ensembles:
                out[:, ensemble.outputs] = np.clip(out[:, ensemble.outputs], *ensemble.limits)
            return out

        both = _at_user_points(self._record, x, None, bounds, 2)
        low, high = (per_output(end.T, np.ndim(self.unexplained)) for end in both)
        return low, high

    @functools.cached_property
    def subspace(self) -> Subspace:
        """The paper's B and Γ of the predictor, from up to 4,096 base points and no model run."""
        return wrap(self._record.swept_subspace)

    def __repr__(self) -> str:
        errors = each_or_range(self.unexplained, percent)
        return f"Predictor that leaves {errors} of the variance unexplained"


def thinned_predictor(predictor: PredictorRecord) -> tuple[PredictorRecord, np.ndarray]:
    """The predictor, thinned to a few hundred outputs if it is a long curve, and their places."""
    if np.size(predictor.unexplained) > _SKETCH_OUTPUTS:
        return predictor.thinned
    return predictor, np.arange(np.size(predictor.unexplained))


def student(level: float) -> float:
    """Student's t quantile: the number of standard errors in half of an interval at `level`."""
    return float(special.stdtrit(REPLICATES - 1, (1 + level) / 2))


def power_of_two(count: float) -> int:
    """Round `count` down to a power of two, which is at least 1."""
    return 1 << max(int(count).bit_length() - 1, 0)


def affordable(cost: float, limits: tuple[int, int], most: float = np.inf) -> int:
    """How many points, at `cost` nanoseconds each, an answer has time for, up to `most`.

    The result is rounded down to a power of two, and then clipped to `limits`.
    """
    return int(np.clip(power_of_two(min(_ANSWER_TIME / cost, most)), *limits))


def points_of(inputs: Inputs, z: np.ndarray, x: np.ndarray | None = None) -> Points:
    """The `Points` for standard coordinates `z` (n, d). Pass the user's `x` if it is known."""
    z = inputs.at_level_medians(z) if x is None else z
    scores = z.T if inputs.correlation_root is None else product(inputs.correlation_root, z.T)
    return Points((inputs.to_user(z) if x is None else x).T, scores, z.T)


def _at_user_points(
    predictor: PredictorRecord, x: Any, lines: np.ndarray | None,
    compute: Callable[[Points], np.ndarray], count: int,
) -> np.ndarray:  # fmt: skip
    """Check the user's points, and `compute` (count, k, n) there in chunks. Warn of far points."""
    inputs, farthest = predictor.subspace.inputs, 0.0
    coordinates = predictor.ensembles[0].intervals.process.coordinates
    x = inputs.checked(x, lines)
    out = np.empty((count, np.size(predictor.unexplained), len(x)))
    for rows, z in inputs.standard_chunks(x, out.shape[1]):
        points = points_of(inputs, z, x[rows])
        out[..., rows] = compute(points)
        if not inputs.standard.bounded and max(z.max(), -z.min()) > _UNLIKELY_SCORE:
            unlikely = points.part(np.abs(z).max(axis=1) > _UNLIKELY_SCORE)
            farthest = max(farthest, np.abs(coordinates(unlikely)).max())
    if farthest > max(MAX_SCORE, 2 * coordinates.extent):
        warn(
            f"a point lies {farthest:.3g} standard deviations out, far beyond the runs, so its "
            "prediction is extrapolated; check its units"
        )
    return out


def evaluate_predictor(predictor: PredictorRecord, points: Points) -> np.ndarray:
    """Predict (k, n) at `points`, in parallel chunks."""
    (d, n), out = points.x.shape, np.empty((np.size(predictor.unexplained), points.x.shape[1]))
    step = int(np.clip(_CHUNK_NUMBERS // max(d, len(out)), 16, _CHUNK_POINTS))

    def fill(rows: slice) -> None:
        for ensemble in predictor.ensembles:
            out[ensemble.outputs, rows] = ensemble(points.part(rows))

    thread_map(fill, [slice(start, start + step) for start in range(0, n, step)])
    return out


def conformal_half_widths(
    predictor: PredictorRecord, points: Points, values: np.ndarray, level: float
) -> np.ndarray:
    """Half the width (k, n) of the prediction intervals around the `values` at `points`.

    They hold among the runs. `widened_half_widths` extends them to points far from the runs.
    """
    half = np.empty_like(values)
    for ensemble in predictor.ensembles:
        half[ensemble.outputs] = ensemble.intervals.half_widths(
            points, values[ensemble.outputs], level
        )
    if predictor.between_levels is not None:  # such errors are local, so take Laplace's quantile
        half = np.hypot(half, -np.log(1 - level) / 2**0.5 * predictor.between_levels[:, None])
    return half


def widened_half_widths(
    predictor: PredictorRecord, points: Points, values: np.ndarray, level: float, half: np.ndarray
) -> np.ndarray:
    """A copy of the conformal `half` widths (k, n) that is wider at `points` far from the runs."""
    half = half.copy()
    for held, coverage in predictor.coverages:
        chunks = np.split(points.z, range(_CHUNK_POINTS, len(values.T), _CHUNK_POINTS), axis=1)
        novelty = np.concatenate([coverage.novelty(z) for z in chunks])
        y, at = held.y[:, held.ran], np.ix_(held.outputs, novelty > 0)
        offsets = values[at] - np.average(y, axis=1, weights=held.weights[held.ran])[:, None]
        half[at] = widened(half[at], novelty[novelty > 0], offsets, spread(y.T)[:, None], level)
    return half


def predict_rows(predictor: PredictorRecord, x: Any, lines: np.ndarray | None) -> np.ndarray:
    """Call `predictor`. Messages name the `lines` of a file, if given, in place of rows."""
    inputs, outputs = predictor.subspace.inputs, predictor.subspace.outputs
    is_array = type(x) is np.ndarray and x.dtype == float and x.shape[-1:] == (inputs.d,)
    if is_array and x.ndim < 3 and x.size <= _FEW_POINTS * inputs.d and predictor.packed:
        x, (low, high) = x.reshape(-1, inputs.d), predictor.usual_ranges
        if ((low <= x) & (x <= high)).all():  # so that there is nothing to refuse or warn of
            x = inputs.checked(x) if inputs.discrete else x
            points = Points(x.T, x.T, x.T)
            if predictor.packed.needs_scores:
                points = points_of(inputs, inputs.standardize(x), x)
            return per_output(predictor.packed(points).T, outputs)
    values = _at_user_points(predictor, x, lines, lambda p: evaluate_predictor(predictor, p), 1)[0]
    return per_output(values.T, outputs)


def quadrature_size(d: int, wanted: int, k: int = 1) -> int:
    """How many quadrature points, up to `wanted`, fit in memory with d inputs and k outputs."""
    return min(wanted, max(power_of_two(_QUADRATURE_NUMBERS // max(d, k // 4)), 64))


def quadrature_points(
    subspace: SubspaceRecord, seed: int, wanted: int = _TAIL_POINTS
) -> tuple[Points, np.ndarray]:
    """Sobol' points for integrating over the inputs' distribution, and their weights (n,).

    The best coordinates of the sequence go along the active directions. For normal inputs the first
    two of those are widened, to sample the tails better, and the weights correct for that.
    """
    inputs, space = subspace.inputs, subspace.inputs.standard
    along = space.draw(quadrature_size(inputs.d, wanted), inputs.d, seed)
    weights = np.ones(len(along))
    if not space.bounded:
        wide = along[:, : min(subspace.dim, 2)]
        wide *= _WIDENING
        weights = widened_weights(wide, _WIDENING)
    z = frame_map(space.sampling_axes(subspace.frame, 0.5 ** np.arange(inputs.d)))(along.T)
    return points_of(inputs, z.T), weights / weights.sum()


def fit_predictor(
    runs: TrainingData, surrogate: SurrogateRecord, errors: np.ndarray, progress: bool | None
) -> tuple[PredictorRecord, CrossValidation]:
    """Fit and cross-validate a predictor. `errors` (k,) are the surrogate's held-out errors."""
    fits, groups = [], output_groups(surrogate.subspace.outputs)
    with Steps("fitting", progress) as steps:
        for group in groups:
            part = (
                runs
                if len(groups) == 1
                else runs._replace(y=runs.y[group], observed=runs.observed[group])
            )
            fit = fit_field if varies(part.y.T).sum() > FEW_OUTPUTS else fit_stacks
            fits.append(fit(part, surrogate, errors[group], steps.tick))
    pairs = zip(groups, fits, strict=True)
    ensembles = tuple(replace(e, outputs=group[e.outputs]) for group, fit in pairs for e in fit[0])
    order, results = np.argsort(np.concatenate(groups)), zip(*(fit[1] for fit in fits), strict=True)
    validation = (
        fits[0][1]
        if len(fits) == 1
        else CrossValidation(*(np.concatenate(parts)[order] for parts in results))
    )
    unexplained = per_output(validation.unexplained, np.ndim(surrogate.unexplained))
    return PredictorRecord(unexplained, surrogate.subspace, ensembles), validation


def joined_predictor(
    parts: list[PredictorRecord], outputs: list[np.ndarray], subspace: SubspaceRecord
) -> PredictorRecord:
    """Join `parts` into one predictor. `outputs` holds the positions of each part's outputs."""
    ensembles, held_out = [], []
    for part, positions in zip(parts, outputs, strict=True):
        ensembles += [replace(each, outputs=positions[each.outputs]) for each in part.ensembles]
        held_out += [replace(runs, outputs=positions[runs.outputs]) for runs in part.held_out]
    errors = np.concatenate([part.unexplained for part in parts])
    order = np.argsort(np.concatenate(outputs))
    joined = PredictorRecord(errors[order], subspace, tuple(ensembles), tuple(held_out))
    between = [0 * p.unexplained if p.between_levels is None else p.between_levels for p in parts]
    return replace(joined, between_levels=np.concatenate(between)[order])


def quadrature_means(predictor: PredictorRecord, count: int, n: int, seed: int) -> np.ndarray:
    """`count` independent estimates (count, k) of the predictor's mean, each on up to n points."""
    means, n = [], quadrature_size(1, n, np.size(predictor.unexplained))
    for replicate in range(count):
        replicate_seed = substream(seed, "law", replicate)
        points, weights = quadrature_points(predictor.subspace, replicate_seed, n)
        values = evaluate_predictor(predictor, points)
        # Averaging differences keeps the mean of a constant output exact.
        means.append(values[:, 0] + np.average(values - values[:, :1], axis=1, weights=weights))
    return np.array(means)
