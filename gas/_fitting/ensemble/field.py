"""The predictor of a field: many outputs, such as the points of a curve or an image.

The outputs are standardised, so that their units do not matter, and reduced to principal
components. The components are then fitted by stacks like ordinary outputs. To save time, later ones
share their members in growing groups, and get no Gaussian process. If it helps, outputs of one sign
are replaced by their logarithms first. Errors and intervals are measured on the outputs themselves,
so they include whatever the components leave out.

A principal component mixes all outputs, so its error at those that are hard to fit spoils the easy
ones too. If a few outputs determine the rest, as on most curves in time, those *pivots* are fitted
in place of the leading components. That is an interpolative decomposition (Cheng and others 2005).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gas._base.curves import FEW_OUTPUTS, even_indices, principal_axes
from gas._base.threads import thread_map
from gas._base.values import in_blocks, spread, varies
from gas._fitting.ensemble.clipping import value_limits
from gas._fitting.ensemble.conformal import ConformalIntervals
from gas._fitting.ensemble.coordinates import Coordinates
from gas._fitting.ensemble.members import Member
from gas._fitting.ensemble.stack import Ensemble
from gas._fitting.ensemble.stacking import CrossValidation, Fitted, Fitter, Reduction, joined
from gas._fitting.ensemble.views import EXACT, TrainingData
from gas._fitting.polynomial.least_squares import least_squares
from gas._fitting.ridge.data import RidgeData
from gas._fitting.ridge.starts import linear_fit
from gas._kernels.fitting.packed import MAX_LOGARITHM

_GROUP_ENDS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64, 128)  # of components
_LEADING = 3  # components that get a Gaussian process and tail errors
_RUNS_PER_COMPONENT = 3
# Fewer held-out runs than this cannot choose members for each component. The leading components
# then share theirs, and so do the rest, which is as accurate and several times faster (tuned).
_FEW_JUDGES = 64
# Pivots are added until no output has more than the first share of its variance left. They are used
# if the outputs on average have at most the second. Each is costly, so more runs do without them.
_PIVOT_ERROR = 1e-6
_LEFT_BY_PIVOTS = 0.01
_MOST_PIVOTS = 10
_PIVOT_CHOICES = 512
_PIVOTED_RUNS = 1024
_AFTER_PIVOTS = 14
_LOG_GAIN = 0.8  # logarithms are used if they leave less than this share of the error (tuned)
# With more values than this (runs times outputs), most of a fit's time is spent on the outputs.
_LARGE_FIELD = 2**22
# A trial of logarithms uses at most so many outputs, runs and inputs.
_TRIAL_OUTPUTS = 64
_TRIAL_RUNS = 1024
_TRIAL_INPUTS = 200


@dataclass(frozen=True, eq=False)
class Field(Ensemble):
    """The outputs, or their logarithms, as ``level + loadings @ components``."""

    stacks: tuple[Ensemble, ...]  # which predict the r components, in order
    level: np.ndarray  # (k, 1)
    loadings: np.ndarray  # (k, r)
    signs: np.ndarray  # (k,): an output's sign if its logarithm is fitted, and otherwise 0

    def at(self, locate: Callable[[Coordinates], np.ndarray]) -> np.ndarray:
        return self.from_components(np.vstack([stack.at(locate) for stack in self.stacks]))

    def from_components(self, components: np.ndarray) -> np.ndarray:
        """The outputs (k, n) that have these `components` (r, n)."""
        values = _from_logs(self.loadings @ components + self.level, self.signs)
        return np.minimum(
            np.maximum(values, self.limits[0], out=values), self.limits[1], out=values
        )

    @property
    def cost(self) -> float:
        components = sum(stack.cost for stack in self.stacks)
        return components + 15.0 * len(self.outputs) + 0.06 * self.loadings.size

    def with_members(self, change: Callable[[Member], Member]) -> Self:
        stacks = tuple(stack.with_members(change) for stack in self.stacks)
        return replace(super().with_members(change), stacks=stacks)

    @classmethod
    def around(cls, ensemble: Ensemble) -> "Field":
        """Any `ensemble` as a field, from which outputs can be selected."""
        if isinstance(ensemble, Field):
            return ensemble
        shared = (ensemble.outputs, ensemble.limits, ensemble.intervals)
        k = len(ensemble.outputs)
        return cls(*shared, (ensemble,), np.zeros((k, 1)), np.eye(k), np.zeros(k))

    def selected(self, rows: np.ndarray) -> Self:
        """A copy that keeps only these of its outputs."""
        kept = {
            name: getattr(self, name)[rows] for name in ("outputs", "level", "loadings", "signs")
        }
        return replace(
            self, limits=self.limits[:, rows], intervals=self.intervals.selected(rows), **kept
        )


def _to_logs(y: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Take the logarithm of the rows of `y` (k, n) that have a sign."""
    return np.log(np.abs(y), out=y.copy(), where=signs[:, None] != 0) if signs.any() else y


def _from_logs(t: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Undo `_to_logs`, overwriting `t` (k, n)."""
    if len(logs := signs.nonzero()[0]):
        t[logs] = signs[logs, None] * np.exp(np.minimum(t[logs], MAX_LOGARITHM))
    return t


def _subset(runs: TrainingData, among: np.ndarray, count: int) -> tuple[np.ndarray, TrainingData]:
    """Pick up to `count` evenly spaced outputs where `among` (k,) is not 0, and give their runs."""
    marked = np.flatnonzero(among)
    picked = marked[even_indices(len(marked), count)]
    return picked, runs.selected(picked)


def _log_signs(runs: TrainingData) -> np.ndarray:
    """The `Field.signs` (k,) to try: all 0, unless a quick regression does better on logarithms."""
    signs = ((runs.y > 0).all(axis=1) * 1.0 - (runs.y < 0).all(axis=1)) * varies(runs.y.T)
    if not signs.any():
        return signs
    picked, trial = _subset(runs, signs, _TRIAL_OUTPUTS)
    n = min(len(runs.weights), _TRIAL_RUNS)
    z = runs.points.z[runs.usable_inputs, :n]
    z = (z - z.mean(axis=1, keepdims=True)) / (spread(z.T)[:, None] + 1e-300)
    u = np.vstack([z, z[:_TRIAL_INPUTS] ** 2 / 4])
    y = trial.y[:, :n]
    train = 3 * n // 4

    def test_error(signs: np.ndarray) -> float:
        t = _to_logs(y, signs)
        data = RidgeData.of(u[:, :train], t[:, :train], np.ones(train), None)
        level, slopes, _ = linear_fit(data)
        residuals = _from_logs((u[:, train:].T @ slopes + level).T, signs) - y[:, train:]
        return float(np.mean(np.abs(residuals) / spread(y.T)[:, None]) ** 2)

    return signs if test_error(signs[picked]) < _LOG_GAIN * test_error(0 * picked) else 0 * signs


def _pivots(unit: np.ndarray, z: np.ndarray) -> tuple[list[int], np.ndarray]:
    """A few columns of `unit` (n, k) that determine the rest, and the loadings (k, r) on those.

    They are chosen by Gram-Schmidt with pivoting. There are none if a few would not do. Each
    column is measured against what a linear fit in the points `z` (d, n) leaves of it, so that an
    output which is easy to fit must be determined the more closely. The square is tuned.
    """
    none = list[int](), np.zeros((unit.shape[1], 0))
    if len(unit) > _PIVOTED_RUNS:
        return none
    columns = even_indices(unit.shape[1], _PIVOT_CHOICES)
    rest = unit[:, columns]
    pivots = list[int]()
    level, slopes, _ = linear_fit(RidgeData.of(z, rest.T, np.ones(len(rest)), None))
    difficulty = ((rest - level - z.T @ slopes) ** 2).mean(axis=0) ** 2 + _PIVOT_ERROR
    while len(pivots) < _MOST_PIVOTS and (left := (rest**2).mean(axis=0)).max() > _PIVOT_ERROR:
        best = int(np.round(left / difficulty / (left / difficulty).max(), 9).argmax())
        pivots.append(int(columns[best]))
        rest = rest - np.outer(rest[:, best], rest.T @ rest[:, best] / (len(rest) * left[best]))
    if not pivots or (rest**2).mean() > _LEFT_BY_PIVOTS:
        return none
    return pivots, least_squares(unit[:, pivots].T, unit.T).coefficients


def _fit_components(
    components: TrainingData,
    reduction: Reduction,
    optimism: float,
    pivots: int,
    tick: Callable[[], None],
) -> Fitted:
    """Fit a stack to each group of components. The first ones may be `pivots`."""
    no_points = components.quadrature.part(slice(0))
    without_tails = components._replace(quadrature=no_points, quadrature_weights=np.zeros(0))
    leading, later = (Fitter(r, reduction, tick) for r in (components, without_tails))

    def fit(group: np.ndarray) -> tuple[Ensemble, CrossValidation]:
        fitter = leading if group[0] < (pivots or _LEADING) else later
        return fitter.stack(fitter.ridge(group), optimism, with_process=fitter is leading)

    ends = [*range(1, pivots), *(end for end in _GROUP_ENDS if end >= pivots)]
    if len(components.weights) < _FEW_JUDGES:
        ends = [pivots or _LEADING]
    groups = np.split(np.arange(len(components.y)), ends)
    return joined(thread_map(fit, [group for group in groups if len(group)]))


@in_blocks
def _error_shares(y: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean square (k,) of the `residuals` (m, k) over the variance of `y`; 0 if it has none."""
    deviation = np.where(varies(y), spread(y), np.inf)  # dividing by it first avoids an overflow
    variance = weights @ ((y - weights @ y) / deviation) ** 2
    return weights @ (residuals / deviation) ** 2 / np.maximum(variance, 1e-30)


def _fit_with_signs(
    runs: TrainingData, signs: np.ndarray, reduction: Reduction, tick: Callable[[], None]
) -> Fitted:
    """Fit a field, taking the logarithms of the outputs that have `signs` (k,)."""
    m = len(runs.weights)
    varying = varies(runs.y.T)
    weights = runs.weights / runs.weights.sum()
    # The surrogate's errors are those of outputs, not components, so measure the optimism there.
    picked, sample = _subset(runs, varying, FEW_OUTPUTS)
    fitter = Fitter(sample, reduction, tick)
    optimism = fitter.optimism(fitter.ridge(np.arange(len(picked))), reduction.errors[picked])

    t = _to_logs(runs.y, signs).T
    level = np.where(varying, t[:m].mean(axis=0), t[0])
    scale = spread(t) * varying
    unit = (t - level) / np.where(varying, scale, np.inf)
    pivots, loadings = _pivots(unit, runs.points.z[runs.usable_inputs])
    y = unit[:, pivots]
    if pivots:
        unit -= y @ loadings.T
    most = min(max(m // _RUNS_PER_COMPONENT, 1), _AFTER_PIVOTS if pivots else _GROUP_ENDS[-1])
    axes = (
        principal_axes(unit, most) if not pivots or np.abs(unit).max() > EXACT else loadings[:, :0]
    )
    y = np.ascontiguousarray(np.hstack([y, unit @ axes]).T)
    axes = np.hstack([loadings, axes])
    del t, unit  # each is as large as all the runs
    components = runs._replace(y=y, observed=y[:, :m])
    stacks, of_y = _fit_components(components, reduction, optimism, len(pivots), tick)

    limits = value_limits(runs.y, runs.observed)
    loadings = np.ascontiguousarray(axes * scale[:, None])
    values = loadings @ of_y.values
    values += level[:, None]
    np.clip(_from_logs(values, signs), *limits, out=values)
    residuals = runs.observed - values
    # These residuals lack the optimism and the tail errors, which the components' errors include.
    stated = axes**2 @ (of_y.unexplained * (y[:, :m] ** 2 @ weights))
    measured = axes**2 @ ((y[:, :m] - of_y.values) ** 2 @ weights)
    inflation = np.maximum(stated / (measured + 1e-300), 1.0)
    unexplained = _error_shares(runs.observed.T, residuals.T, weights) * inflation
    tail_error = np.sqrt(axes**2 @ of_y.tail_error**2) * spread(runs.y[:, :m].T) * varying

    intervals = ConformalIntervals.calibrate(stacks[0].intervals.process, runs, values, residuals)
    field = Field(np.arange(len(signs)), limits, intervals, stacks, level[:, None], loadings, signs)
    return (field,), CrossValidation(values, residuals, unexplained, tail_error)


def fit_field(runs: TrainingData, reduction: Reduction, tick: Callable[[], None]) -> Fitted:
    """Fit one field to all outputs. The arguments are those of `fit_stacks`."""
    if not (signs := _log_signs(runs)).any():
        return _fit_with_signs(runs, signs, reduction, tick)
    # Logarithms can give large errors between the runs, so they must also beat a fit without.
    picked, trial = _subset(runs, signs, _TRIAL_OUTPUTS)
    without_logs = _fit_with_signs(trial, 0 * signs[picked], reduction.selected(picked), tick)
    needed = _LOG_GAIN * without_logs[1].unexplained.mean()
    if runs.y.size > _LARGE_FIELD:  # decide on the trial alone, so as to fit all outputs only once
        with_logs = _fit_with_signs(trial, signs[picked], reduction.selected(picked), tick)
        signs = signs * (with_logs[1].unexplained.mean() < needed)
        return _fit_with_signs(runs, signs, reduction, tick)
    with_logs = _fit_with_signs(runs, signs, reduction, tick)
    if with_logs[1].unexplained[picked].mean() < needed:
        return with_logs
    if len(picked) == len(signs):
        return without_logs
    return _fit_with_signs(runs, 0 * signs, reduction, tick)
