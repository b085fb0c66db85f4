"""The runs of finished rounds, arranged for the fits.

A study whose budget was raised has several sample rounds, which `PooledSample` joins into one
sample of independent replicates. The ridge search and the predictor are trained on that sample and,
while it is small, on the other runs too: those of the sweeps, and those at explicit points.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gas._analysis.quadrature import points_of, quadrature_points
from gas._base.algebra.reflections import DENSE_INPUTS
from gas._base.errors import ModelError
from gas._fitting.ensemble.blocks import block_numbers
from gas._fitting.ensemble.coordinates import Points
from gas._fitting.ensemble.stacking import MAX_RUNS
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.ridge.data import RidgeData, Scaling
from gas._model.inputs.inputs import Inputs
from gas._study.planning.designs import Design, PointDesign, SampleDesign, SweepDesign
from gas._subspace.quotients import squaring_error
from gas._subspace.subspace import SubspaceRecord

Round = tuple[Design, np.ndarray]  # a design, and the model's values (runs, k) at its points

_MAX_FIT_POINTS, _MAX_FIT_NUMBERS = 2**16, 2**24  # which hold a fit to seconds and 128 MB
_FIT_POINTS_PER_INPUT = 8  # fit so many even past that size, or no direction could be found
_FEWEST_FITTED, _FITTED_PER_DIRECTION = 9, 3  # half of what the planner asks for
# Past so many runs in all, the ridge search and the predictor gain nothing from sweep runs.
_RIDGE_RUNS = 2**11
_PREDICTOR_RUNS = 2**14
_FIRST_CHUNKS = 16  # of a sample, from which aimed runs start: all of it, unless it is huge
_FAR_VALUE = 3  # times the sample's largest offset: a sweep run beyond this would dominate a fit
_TOO_LARGE = 1e150  # to be squared


class PooledSample:
    """All sample rounds as one sample, with `values` (n, k) and importance `weights` (n,).

    Whole replicates come first, the longest first, and then what is left of each round. Cut into
    pieces of `replicate_length`, the runs give independent estimates, however the budget grew.
    """

    def __init__(self, inputs: Inputs, rounds: list[tuple[SampleDesign, np.ndarray]]) -> None:
        rounds = sorted(rounds, key=lambda pair: -pair[0].replicate_length)
        whole = []
        rests = []
        for design, values in rounds:
            end = design.size // design.replicate_length * design.replicate_length
            weights = design.weights(inputs)
            whole.append((design, slice(0, end), values, weights))
            rests.append((design, slice(end, design.size), values, weights))
        self._inputs = inputs
        self._pieces = whole + rests
        self.replicate_length = rounds[0][0].replicate_length
        self.weights = np.concatenate([weights[rows] for _, rows, _, weights in self._pieces])
        self.values = rounds[0][1]  # a single round is in order, and may be too large to copy
        if len(rounds) > 1:
            self.values = np.concatenate([values[rows] for _, rows, values, _ in self._pieces])
        self.ran = ~np.isnan(self.values[:, 0])

    def standard_points(self, wanted: np.ndarray) -> np.ndarray:
        """The standard points (d, m) marked by `wanted`, which is a mask over the first runs."""
        z = np.empty((self._inputs.d, wanted.sum()))
        seen = 0
        filled = 0
        for design, rows, _, _ in self._pieces:
            stop = min(rows.stop, rows.start + len(wanted) - seen)
            for chunk in design.standard_points(self._inputs, rows.start, stop):
                kept = wanted[seen : seen + len(chunk)]
                z[:, filled : filled + kept.sum()] = (chunk if kept.all() else chunk[kept]).T
                seen = seen + len(chunk)
                filled = filled + kept.sum()
        return z


def sweep_runs(inputs: Inputs, rounds: list[Round], most: int) -> tuple[np.ndarray, ...]:
    """The runs that succeeded in as many of the sweeps among `rounds` as `most` runs allow.

    Returns their points (m, d), their values (m, k), and the position (m,) among them of each
    one's base point, or −1 if it has none. The tuple is empty if there is no such run.
    """
    parts = []
    count = 0
    for design, values in rounds:
        ran = np.abs(values).max(axis=1) < _TOO_LARGE
        if isinstance(design, SweepDesign) and ran.any() and count + len(values) <= most:
            x = np.concatenate(list(design.points(inputs)))
            base = np.arange(len(ran)) % design.size
            is_step = (base < np.arange(len(ran))) & ran[base]
            bases = np.where(is_step, count - 1 + np.cumsum(ran)[base], -1)
            parts.append((x[ran], values[ran], bases[ran]))
            count += int(ran.sum())
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def scattered_runs(
    inputs: Inputs, rounds: list[Round], with_samples: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The explicit points (m, d) of `rounds`, perhaps the first sample points, and their values."""
    x = [np.zeros((0, inputs.d))]
    y = [rounds[0][1][:0]]
    for design, values in rounds:
        if isinstance(design, PointDesign) or (with_samples and design.role == "sample"):
            x.append(np.concatenate([*itertools.islice(design.points(inputs), _FIRST_CHUNKS)]))
            y.append(values[: len(x[-1])])
    if np.nanmax(np.abs(values := np.concatenate(y)), initial=0.0) > _TOO_LARGE:
        raise squaring_error("large")
    return np.concatenate(x), values


def other_runs(inputs: Inputs, rounds: list[Round], most: int) -> tuple[np.ndarray, ...]:
    """Up to `most` runs that are no sample, as from `sweep_runs`. Explicit points go first."""
    x, y = scattered_runs(inputs, rounds, with_samples=False)
    ran = np.flatnonzero(~np.isnan(y[:, 0]))[: max(most, 0)]
    parts: list[tuple[np.ndarray, ...]] = [(x[ran], y[ran], np.full(len(ran), -1))] * (len(ran) > 0)
    if sweeps := sweep_runs(inputs, rounds, most - len(ran)):
        parts.append((*sweeps[:2], np.where(sweeps[2] < 0, -1, len(ran) + sweeps[2])))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


class RidgeRuns(NamedTuple):
    """The runs to which the ridge function is fitted."""

    data: RidgeData
    scaling: Scaling
    y: np.ndarray  # (n, k): the values of the sample runs among them, in the user's units

    @property
    def weights(self) -> np.ndarray:
        """The weights (n,) of the sample runs."""
        return self.data.weights[self.data.swept :]

    def standard_points(self, n: int) -> np.ndarray:
        """The first n sample points (n, d), in the standard space."""
        z = self.data.z[:, self.data.swept :][:, :n]
        z = z.T * self.scaling.deviation
        z += self.scaling.centre
        return z


def ridge_runs(
    inputs: Inputs, sample: PooledSample, rounds: list[Round], dim: int | None
) -> RidgeRuns:
    """The first runs of the `sample` that succeeded, and the other runs of the `rounds`."""
    most = max(_MAX_FIT_NUMBERS // inputs.d, _FIT_POINTS_PER_INPUT * inputs.d)
    ran = sample.ran[: min(_MAX_FIT_POINTS, most)]
    space = inputs.standard
    if ran.sum() < max(_FEWEST_FITTED, _FITTED_PER_DIRECTION * (dim or 0)):
        raise ModelError(f"only {ran.sum():,} of {len(ran):,} sample points ran, too few to fit")
    if np.nanmax(np.abs(sample.values)) > _TOO_LARGE:
        raise squaring_error("large")
    y = sample.values[: len(ran)]
    weights = sample.weights[: len(ran)][ran]
    y = y if ran.all() else y[ran]
    scaling, unit = Scaling.of(np.full(inputs.d, space.centre), space.variance**0.5, y, weights)
    z = inputs.at_level_medians(sample.standard_points(ran).T).T
    if space.bounded:  # in place, since the points may take gigabytes
        z -= space.centre
        z /= scaling.deviation
    data = RidgeData.of(z, unit, weights, space, wide=inputs.d > DENSE_INPUTS)
    if not data.wide and (sweeps := other_runs(inputs, rounds, _RIDGE_RUNS - len(y))):
        x, values, bases = sweeps
        z = (inputs.standardize(x) - space.centre).T / scaling.deviation
        unit = scaling.components(values - scaling.level)
        groups = np.where(bases < 0, np.arange(len(bases)), bases)
        usual = np.abs(unit).max(axis=0) <= _FAR_VALUE * np.abs(data.y).max()
        if usual.any():
            data = data.with_sweeps(z[:, usual], unit[:, usual], groups[usual])
    return RidgeRuns(data, scaling, y)


def leading_runs(runs: RidgeRuns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard points (n, d), values and weights of the sample runs that a predictor takes."""
    n = min(len(runs.y), MAX_RUNS, _MAX_FIT_NUMBERS // len(runs.data.z))
    return runs.standard_points(n), runs.y[:n], runs.weights[:n]


def predictor_runs(
    leading: tuple[np.ndarray, ...], rounds: list[Round], subspace: SubspaceRecord, seed: int
) -> TrainingData:
    """The `leading_runs` of the sample, followed by the other runs of the `rounds`."""
    inputs = subspace.inputs
    z, observed, weights = leading
    n = len(z)
    most = min(_PREDICTOR_RUNS, 2 * _MAX_FIT_NUMBERS // inputs.d)
    points = points_of(inputs, z)
    y = observed
    bases = np.full(n, -1)
    if sweeps := other_runs(inputs, rounds, most - n):
        x, values, positions = sweeps
        swept = points_of(inputs, inputs.standardize(x), x)
        points = Points(*map(np.hstack, zip(points, swept, strict=True)))
        y = np.vstack([y, values])
        bases = np.append(bases, np.where(positions < 0, -1, n + positions))
    return TrainingData(
        points, y.T, weights, observed.T, bases, block_numbers(n, len(bases)),
        np.ones(inputs.d, bool), *quadrature_points(subspace, seed),
    )  # fmt: skip
