"""Finished rounds, as `Runs` and as what the fits take.

A study whose budget was raised has several sample rounds, which `PooledSample` joins into one
sample of independent replicates. The ridge search and the predictor are trained on that sample and,
while it is small, on the other runs too: those of the sweeps, and those at explicit points.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gas._base.algebra.reflections import DENSE_INPUTS
from gas._base.errors import ModelError
from gas._fitting.ensemble.stacking import MAX_RUNS
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.quadrature import quadrature_points
from gas._fitting.ridge.data import RidgeData, Scaling
from gas._fitting.training import training_data, with_others
from gas._inputs.inputs import Inputs
from gas._inputs.points import points_of
from gas._planning.designs import PointDesign, RoundDesign, SampleDesign, SweepDesign
from gas._runs.runs import ROLES, Runs
from gas._subspace.quotients import squaring_error
from gas._subspace.subspace import SubspaceRecord

Round = tuple[RoundDesign, np.ndarray]  # a design, and the model's values (runs, k) at its points

# So many points, with so many coordinates in all, hold a fit to seconds and 128 MB.
_MAX_FIT_POINTS = 2**16
_MAX_FIT_NUMBERS = 2**24
_FIT_POINTS_PER_INPUT = 8  # fit so many even past that size, or no direction could be found
# A fit needs so many runs, and so many for each direction: half of what the planner asks for.
_FEWEST_FITTED = 9
_FITTED_PER_DIRECTION = 3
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


def round_runs(inputs: Inputs, design: RoundDesign, x: np.ndarray, values: np.ndarray) -> Runs:
    """The first runs of a round, which lie at the points `x` (n, d)."""
    n = len(x)
    runs = Runs(x, values[:n], role_numbers=ROLES.index(design.role))
    if isinstance(design, SampleDesign):
        return replace(runs, weights=design.weights(inputs)[:n])
    if isinstance(design, SweepDesign):
        rows = np.arange(n)
        return replace(runs, bases=np.where(rows < design.size, -1, rows % design.size))
    return runs


def first_runs(inputs: Inputs, design: RoundDesign, values: np.ndarray) -> Runs:
    """All runs of a round, unless it is huge."""
    x = np.concatenate([*itertools.islice(design.points(inputs), _FIRST_CHUNKS)])
    return round_runs(inputs, design, x, values)


def _joined_runs(inputs: Inputs, rounds: list[Round], width: int) -> Runs:
    """The runs of these `rounds`, which have `width` outputs."""
    none = Runs(np.zeros((0, inputs.d)), np.zeros((0, width)))
    return Runs.joined([none, *(first_runs(inputs, *one) for one in rounds)])


def sweep_runs(inputs: Inputs, rounds: list[Round], most: int) -> Runs:
    """The runs that succeeded in as many of the sweeps among `rounds` as `most` runs allow."""
    sweeps: list[Round] = []
    for design, values in rounds:
        if isinstance(design, SweepDesign) and len(values) <= most:
            sweeps.append((design, values))
            most -= int(np.isfinite(values[:, 0]).sum())
    runs = _joined_runs(inputs, sweeps, rounds[0][1].shape[1])
    return runs.part(np.abs(runs.y).max(axis=1) < _TOO_LARGE)


def scattered_runs(inputs: Inputs, rounds: list[Round], kinds: Any = PointDesign) -> Runs:
    """The runs of those `rounds` whose designs are of these `kinds`, failed ones included."""
    wanted = [(design, values) for design, values in rounds if isinstance(design, kinds)]
    runs = _joined_runs(inputs, wanted, rounds[0][1].shape[1])
    if np.nanmax(np.abs(runs.y), initial=0.0) > _TOO_LARGE:
        raise squaring_error("large")
    return runs


def other_runs(inputs: Inputs, rounds: list[Round], most: int) -> Runs:
    """Up to `most` runs that succeeded and are no sample. Those at explicit points go first."""
    explicit = scattered_runs(inputs, rounds)
    explicit = explicit.part(np.flatnonzero(explicit.ran)[: max(most, 0)])
    return Runs.joined([explicit, sweep_runs(inputs, rounds, most - len(explicit))])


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


def fewest_fitted(dim: int | None) -> int:
    """The sample runs that must succeed for a fit in `dim` directions."""
    return max(_FEWEST_FITTED, _FITTED_PER_DIRECTION * (dim or 0))


def ridge_runs(
    inputs: Inputs, sample: PooledSample, rounds: list[Round], dim: int | None
) -> RidgeRuns:
    """The first runs of the `sample` that succeeded, and the other runs of the `rounds`."""
    most = max(_MAX_FIT_NUMBERS // inputs.d, _FIT_POINTS_PER_INPUT * inputs.d)
    ran = sample.ran[: min(_MAX_FIT_POINTS, most)]
    space = inputs.standard
    if ran.sum() < fewest_fitted(dim):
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
    if not data.wide and (others := other_runs(inputs, rounds, _RIDGE_RUNS - len(y))):
        z = (inputs.standardize(others.x) - space.centre).T / scaling.deviation
        unit = scaling.components(others.y - scaling.level)
        usual = np.abs(unit).max(axis=0) <= _FAR_VALUE * np.abs(data.y).max()
        if usual.any():
            data = data.with_sweeps(z[:, usual], unit[:, usual], others.groups[usual])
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
    z, y, weights = leading
    runs = training_data(
        inputs, points_of(inputs, z), y, weights, quadrature_points(subspace, seed)
    )
    most = min(_PREDICTOR_RUNS, 2 * _MAX_FIT_NUMBERS // inputs.d)
    return with_others(runs, inputs, other_runs(inputs, rounds, most - len(z)))
