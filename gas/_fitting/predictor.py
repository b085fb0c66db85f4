"""The predictor's record, and its values and intervals at `Points`.

`gas._fitting.ensemble` explains the method.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np

from gas._base.curves import even_indices, output_groups
from gas._base.sampling import substream
from gas._base.threads import thread_map
from gas._base.values import per_output, spread
from gas._fitting.coverage import Coverage, opened, widened
from gas._fitting.ensemble.field import Field
from gas._fitting.ensemble.packed import PackedEnsembles
from gas._fitting.ensemble.stack import Ensemble
from gas._fitting.held_out import HeldOut
from gas._fitting.quadrature import (
    REPLICATES,
    affordable,
    quadrature_points,
    quadrature_size,
    standard_quadrature,
)
from gas._inputs.changes import Change, NewMarginals
from gas._inputs.points import Points
from gas._subspace.subspace import SubspaceRecord

# At most so many points, and so many of their numbers, are predicted at a time.
_CHUNK_POINTS = 2**11
_CHUNK_NUMBERS = 2**20
# A cheap predictor takes more points, or its threads would mostly wait for Python's lock.
_CHEAP_CHUNK_POINTS = 2**13
_CHEAP_COST = 2000.0
# One replicate of a `sample` has a number of points in this range, and at most so many values.
_SAMPLE_POINTS = (32, 2**14)
_SAMPLE_VALUES = 2**21
_DRAW_COST = 40.0  # nanoseconds to draw one input of one point
_SKETCH_OUTPUTS = 256
UNLIKELY_SCORE = 6.0  # a normal variable passes it twice in 10⁹ draws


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
    design: np.ndarray | None = None  # (d,): where its answers hold the design variables; else NaN
    change: NewMarginals | None = None  # for Sobol' indices under it; never stored
    # The Sobol' estimates made so far, by grouping. Summaries and plots share them.
    sobol_cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @functools.cached_property
    def base(self) -> NewMarginals:
        """The distribution that its answers are about: the inputs', at any `design`."""
        values = enumerate(() if self.design is None else self.design.tolist())
        names = self.subspace.inputs.names
        held = {names[j]: value for j, value in values if not np.isnan(value)}
        return NewMarginals.of(self.subspace.inputs, held)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that a prediction takes at one point."""
        return sum(ensemble.cost for ensemble in self.ensembles)

    @property
    def chunk_points(self) -> int:
        """How many points a thread should predict at a time, if memory allows."""
        return _CHEAP_CHUNK_POINTS if self.cost < _CHEAP_COST else _CHUNK_POINTS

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
        scores = np.outer([-1.0, 1.0], np.full(inputs.d, UNLIKELY_SCORE))
        return replace(inputs, correlation=None).to_user(scores)

    def sample(
        self, change: Change | None = None, most: int = _SAMPLE_POINTS[1]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predictions (k, replicates, n) over the inputs' distribution, or over a `change` of it.

        Their weights (replicates, n) sum to 1 in each replicate. n is at most `most`.
        """
        cost = (self.cost + _DRAW_COST * self.subspace.inputs.d) * REPLICATES
        n = affordable(cost, _SAMPLE_POINTS, min(most, _SAMPLE_VALUES / np.size(self.unexplained)))
        parts = [self.quadrature("answers", i, n, change) for i in range(REPLICATES)]
        values = np.stack([evaluate_predictor(self, points) for points, _ in parts], axis=1)
        return values, np.array([weights for _, weights in parts])

    def quadrature(
        self, purpose: str, replicate: int, n: int, change: Change | None = None
    ) -> tuple[Points, np.ndarray]:
        """Up to n points and their weights, which correspond before and after any `change`."""
        seed = substream(self.held_out[0].seed, purpose, replicate)
        z, weights = standard_quadrature(self.subspace, seed, n)
        return (change or self.base).moved(z, weights, seed)

    @functools.cached_property
    def distribution_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The `sample` of the study's own inputs."""
        return self.sample()

    @functools.cached_property
    def coverages(self) -> list[tuple[HeldOut, Coverage]]:
        """The region that each set of runs covers. Release 0.2 kept no points of a plain table."""
        inputs = self.subspace.inputs
        basis = self.subspace.basis
        found = []
        for held in self.held_out:
            if len(z := held.z[held.ran[: len(held.z)]]) > 2:
                every = z if self.other_z is None else np.vstack([z, self.other_z])
                judged = len(z if self.design is None else every)
                found.append((held, Coverage(inputs, basis, every, judged, held.is_sample)))
        return found

    def points(self, z: np.ndarray) -> Points:
        """The points at which to predict, for standard points `z` (n, d) and any `change`."""
        return (self.change or self.base).points(z)

    def selected(self, positions: np.ndarray, names: tuple[str, ...] | None) -> "PredictorRecord":
        """The predictor of the outputs at `positions`, which get these `names`."""
        renumbered = np.full(np.size(self.unexplained), -1)
        renumbered[positions] = np.arange(len(positions))
        ensembles = []
        held_out = []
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
                outputs = renumbered[held.outputs[rows]]
                y = held.y[rows]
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


def can_answer(predictor: PredictorRecord | None) -> TypeGuard[PredictorRecord]:
    """Whether there is a predictor, with the held-out runs that answers need."""
    return predictor is not None and bool(predictor.held_out)


def with_outputs(subspace: SubspaceRecord, names: tuple[str, ...] | None) -> SubspaceRecord:
    return replace(subspace, survey=replace(subspace.survey, outputs=names))


def thinned_predictor(predictor: PredictorRecord) -> tuple[PredictorRecord, np.ndarray]:
    """The predictor, thinned to a few hundred outputs if it is a long curve, and their places."""
    if np.size(predictor.unexplained) > _SKETCH_OUTPUTS:
        return predictor.thinned
    return predictor, np.arange(np.size(predictor.unexplained))


def evaluate_predictor(predictor: PredictorRecord, points: Points) -> np.ndarray:
    """Predict (k, n) at `points`, in parallel chunks."""
    d, n = points.x.shape
    out = np.empty((np.size(predictor.unexplained), points.x.shape[1]))
    step = int(np.clip(_CHUNK_NUMBERS // max(d, len(out)), 16, predictor.chunk_points))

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
        y = held.y[:, held.ran]
        at = np.ix_(held.outputs, novelty > 0)
        offsets = values[at] - np.average(y, axis=1, weights=held.weights[held.ran])[:, None]
        half[at] = widened(half[at], novelty[novelty > 0], offsets, spread(y.T)[:, None], level)
        if (beyond := coverage.beyond(points.x)).any():
            half[held.outputs] += opened(beyond, spread(y.T)[:, None], level)
    return half


def quadrature_means(predictor: PredictorRecord, count: int, n: int, seed: int) -> np.ndarray:
    """`count` independent estimates (count, k) of the predictor's mean, each on up to n points."""
    means = []
    n = quadrature_size(1, n, np.size(predictor.unexplained))
    for replicate in range(count):
        replicate_seed = substream(seed, "law", replicate)
        points, weights = quadrature_points(predictor.subspace, replicate_seed, n)
        values = evaluate_predictor(predictor, points)
        # Averaging differences keeps the mean of a constant output exact.
        means.append(values[:, 0] + np.average(values - values[:, :1], axis=1, weights=weights))
    return np.array(means)
