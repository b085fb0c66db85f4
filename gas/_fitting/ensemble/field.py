"""The predictor of many outputs, as that of their principal components.

Each output is scaled by its own deviation first, so its units do not matter. A number marked
"tuned" has no derivation: it was set on the fields of ``make accuracy``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gas._base.algebra.linear import product
from gas._base.curves import FEW_OUTPUTS, evenly, principal_axes
from gas._base.threads import thread_map
from gas._base.values import spread, varies
from gas._fitting.ensemble.conformal import ConformalIntervals
from gas._fitting.ensemble.coordinates import Coordinates, Points
from gas._fitting.ensemble.stacking import CrossValidation, Fitter, Stack, value_limits
from gas._fitting.ensemble.views import Member, TrainingData
from gas._fitting.polynomial.surrogate import Surrogate
from gas._fitting.ridge.ridge import TrainingSet
from gas._fitting.ridge.starts import linear_fit

# Where each group of components that share a structure ends. The first few also get a process.
_ENDS, _PROCESSES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64, 128), 3
_RUNS_PER_COMPONENT = 3
_LOG_GAIN = 0.8  # of the error without them, below which logarithms are fitted (tuned)
_TRIED_OUTPUTS, _TRIED_RUNS, _TRIED_INPUTS = 64, 1024, 200


@dataclass(frozen=True, eq=False)
class Field:
    """The predictor of some `outputs`: ``level + loadings @ t``, where the `parts` predict t."""

    outputs: np.ndarray  # (k,)
    parts: tuple[Stack, ...]
    level: np.ndarray  # (k, 1)
    loadings: np.ndarray  # (k, r)
    signs: np.ndarray  # (k,): if not 0, the output is that times the exponential
    limits: np.ndarray  # (2, k, 1)
    calibration: ConformalIntervals

    def __call__(self, points: Points) -> np.ndarray:
        return self.at(lambda coordinates: coordinates(points))

    def at(self, place: Callable[[Coordinates], np.ndarray]) -> np.ndarray:
        t = product(self.loadings, np.vstack([part.at(place) for part in self.parts]))
        return np.clip(_linked(t + self.level, self.signs), *self.limits)

    @property
    def members(self) -> tuple[Member, ...]:
        return tuple(member for part in self.parts for member in part.members)

    def with_members(self, change: Callable[[Member], Member]) -> Self:
        calibration = replace(self.calibration, guide=change(self.calibration.guide))
        parts = tuple(part.with_members(change) for part in self.parts)
        return replace(self, parts=parts, calibration=calibration)

    @property
    def cost(self) -> float:
        return (
            sum(part.cost for part in self.parts)
            + 15.0 * len(self.outputs)
            + 0.06 * self.loadings.size
        )

    def of_outputs(self, rows: np.ndarray) -> Self:
        """The same for some of its outputs, but for their intervals."""
        own = {
            name: getattr(self, name)[rows] for name in ("outputs", "level", "loadings", "signs")
        }
        return replace(self, limits=self.limits[:, rows], **own)


def _linked(t: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The outputs (k, n), in place of `t`."""
    if (logs := signs != 0).any():
        t[logs] = signs[logs, None] * np.exp(np.minimum(t[logs], 340.0))
    return t


def _unlinked(y: np.ndarray, signs: np.ndarray) -> np.ndarray:
    return np.log(np.abs(y), out=y.copy(), where=signs[:, None] != 0) if signs.any() else y


def _some_outputs(
    runs: TrainingData, among: np.ndarray, count: int
) -> tuple[np.ndarray, TrainingData]:
    """Up to `count` positions, spread over the outputs marked in `among`, and their runs."""
    marked = np.flatnonzero(among)
    some = marked[evenly(len(marked), count)]
    return some, runs._replace(y=runs.y[some], observed=runs.observed[some])


def _signs(runs: TrainingData) -> np.ndarray:
    """The sign (k,) of each output that has one, if a quick fit does better on the logarithms."""
    signs = ((runs.y > 0).all(axis=1) * 1.0 - (runs.y < 0).all(axis=1)) * varies(runs.y.T)
    n = min(len(runs.weights), _TRIED_RUNS)
    if not signs.any():
        return signs
    (tried, some), z = _some_outputs(runs, signs, _TRIED_OUTPUTS), runs.points.z[runs.usable, :n]
    z = (z - z.mean(axis=1, keepdims=True)) / (spread(z.T)[:, None] + 1e-300)
    u, y, train = np.vstack([z, z[:_TRIED_INPUTS] ** 2 / 4]), some.y[:, :n], 3 * n // 4

    def error(own: np.ndarray) -> float:
        t = _unlinked(y, own)
        level, slopes, _ = linear_fit(TrainingSet(u[:, :train], t[:, :train], np.ones(train), ""))
        misses = _linked((u[:, train:].T @ slopes + level).T, own) - y[:, train:]
        return float(np.mean(np.abs(misses) / spread(y.T)[:, None]) ** 2)

    return signs * (error(signs[tried]) < _LOG_GAIN * error(0 * tried))


def _fitted_parts(
    runs: TrainingData,
    scores: TrainingData,
    surrogate: Surrogate,
    errors: np.ndarray,
    tick: Callable[[], None],
) -> tuple[tuple[Stack, ...], CrossValidation]:
    """The stacks of the `scores`, which are the components of the `runs`."""
    some, sample = _some_outputs(runs, varies(runs.y.T), FEW_OUTPUTS)
    optimism = Fitter(sample, surrogate, errors[some], tick).ridge(np.arange(len(some)))[1]
    plain = scores._replace(probes=scores.probes.part(slice(0)), probe_weights=np.zeros(0))
    leading, later = (Fitter(one, surrogate, optimism, tick) for one in (scores, plain))
    groups = [one for one in np.split(np.arange(len(scores.y)), _ENDS) if len(one)]

    def fitted(group: np.ndarray) -> tuple[Stack, CrossValidation]:
        return leading.stack(group) if group[0] < _PROCESSES else later.stack(group, process=False)

    stacks, verdicts = zip(*thread_map(fitted, groups), strict=True)
    return stacks, CrossValidation(*map(np.concatenate, zip(*verdicts, strict=True)))


def _fitted_field(
    runs: TrainingData,
    signs: np.ndarray,
    surrogate: Surrogate,
    errors: np.ndarray,
    tick: Callable[[], None],
) -> tuple[Field, CrossValidation]:
    m, varying = len(runs.weights), varies(runs.y.T)
    t, shares = _unlinked(runs.y, signs).T, runs.weights / runs.weights.sum()
    level, scale = np.where(varying, t[:m].mean(axis=0), t[0]), spread(t) * varying
    unit = (t - level) / np.where(varying, scale, np.inf)
    axes = principal_axes(unit, min(max(m // _RUNS_PER_COMPONENT, 1), _ENDS[-1]))
    y = np.ascontiguousarray((unit @ axes).T)
    parts, found = _fitted_parts(
        runs, runs._replace(y=y, observed=y[:, :m]), surrogate, errors, tick
    )

    # Judged against the runs themselves, the errors include what the components leave out.
    held = axes @ found.values
    limits = value_limits(runs.y, runs.observed)
    held = np.clip(_linked(held * scale[:, None] + level[:, None], signs), *limits)
    misses, deviation = runs.observed - held, np.where(varying, spread(runs.y[:, :m].T), np.inf)
    offsets = (runs.observed - (runs.observed @ shares)[:, None]) / deviation[:, None]
    seen = (misses / deviation[:, None]) ** 2 @ shares / np.maximum(offsets**2 @ shares, 1e-30)
    # The components' own errors also count what choices flatter, and the tails.
    theirs = found.unexplained @ (y[:, :m] ** 2 @ shares)
    inflation = max(theirs / (((y[:, :m] - found.values) ** 2 @ shares).sum() + 1e-300), 1.0)
    loadings = np.ascontiguousarray(axes * scale[:, None])
    tails = np.sqrt(axes**2 @ found.tail_error**2) * np.where(varying, deviation, 0.0)
    calibration = ConformalIntervals.of(parts[0].calibration.guide, runs, held, misses)
    field = Field(
        np.arange(len(signs)), parts, level[:, None], loadings, signs, limits, calibration
    )
    return field, CrossValidation(held, misses, seen * inflation, tails)


def fit_field(
    runs: TrainingData, surrogate: Surrogate, errors: np.ndarray, tick: Callable[[], None]
) -> tuple[Field, CrossValidation]:
    """The predictor of all outputs, some of which vary. `errors` (k,) are the surrogate's."""
    signs = _signs(runs)
    found = _fitted_field(runs, signs, surrogate, errors, tick)
    if not signs.any():
        return found
    # Logarithms can err widely between the runs, so they must also beat a full fit without them.
    tried, some = _some_outputs(runs, signs, _TRIED_OUTPUTS)
    plain = _fitted_field(some, 0 * signs[tried], surrogate, errors[tried], tick)
    if found[1].unexplained[tried].mean() < _LOG_GAIN * plain[1].unexplained.mean():
        return found
    if len(tried) == len(signs):
        return plain
    del found
    return _fitted_field(runs, 0 * signs, surrogate, errors, tick)
