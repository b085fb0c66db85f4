"""The predictor as users have it, and its mean."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gas._analysis.held_out import HeldOut
from gas._base.algebra.linear import product
from gas._base.algebra.reflections import turning
from gas._base.checks import confidence
from gas._base.curves import FEW_OUTPUTS, evenly
from gas._base.errors import warn
from gas._base.records import Wrapper, unwrap, wrap, wrapper_of
from gas._base.sampling import substream, widened_weights
from gas._base.text import each_or_range, percent
from gas._base.threads import thread_map
from gas._base.values import per_output, varies
from gas._fitting.ensemble.coordinates import Points
from gas._fitting.ensemble.field import Field, fit_field
from gas._fitting.ensemble.stacking import CrossValidation, Stack, fit_stacks
from gas._fitting.ensemble.views import TrainingData
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._kernels.marginals import MAX_SCORE
from gas._model.execution.progress import Steps
from gas._model.inputs.inputs import Inputs
from gas._model.model import Model
from gas._subspace.estimators import global_active_subspace
from gas._subspace.subspace import Subspace, SubspaceRecord

_CHUNK_NUMBERS, _CHUNK_POINTS = 2**20, 2**11  # that are predicted at a time
_SWEPT_POINTS, _SWEPT_NUMBERS, _BASE_POINTS = 2**18, 2**24, (32, 4096)  # for `subspace`
_LAW_NUMBERS = 2**22  # in one set of points of the law
_PROBES, MEAN_POINTS = 2**12, 2**14
REPLICATES = 16  # of each sum over the law that an answer rests on
_SAMPLE_POINTS, _SAMPLE_NUMBERS = (32, 2**14), 2**21  # in one of them: the range, and with outputs
_ANSWER_TIME, _DRAW_COST = 1.2e9, 40.0  # nanoseconds for an answer, and to draw an input
_SKETCHED = 256  # outputs
_UNLIKELY = 6.0  # a normal score that the inputs' law passes twice in 10⁹ points
_WIDTH = 1.35  # of the leading normal axes, as in the planner's sample


@dataclass(frozen=True, eq=False)
class PredictorRecord:
    """The internal form of a `Predictor`, with caches of what is costly to compute from it."""

    unexplained: Any
    reduced: SubspaceRecord  # the surrogate's subspace
    stacks: tuple[Stack | Field, ...]
    held_out: tuple[HeldOut, ...] = ()  # one for each set of outputs that has its own runs

    @functools.cached_property
    def swept_subspace(self) -> SubspaceRecord:
        """The subspace that the paper's method finds with the predictor in place of the model."""
        if (small := sketch(self)[0]) is not self:
            return small.swept_subspace
        reduced = self.reduced
        inputs, outputs = reduced.inputs, reduced.outputs

        def stand_in(x: np.ndarray) -> np.ndarray:
            return evaluate_predictor(self, points_of(inputs, inputs.to_standard(x), x)).T

        laws = dict(zip(inputs.names, inputs.marginals, strict=True))
        options: dict[str, Any] = {"space": inputs.space, "correlation": inputs.correlation}
        model = Model(stand_in, laws, outputs=outputs, progress=False, **options)
        width = max(inputs.d, 8 * len(outputs or ()))
        m1 = 2 ** int(
            np.log2(np.clip(min(_SWEPT_POINTS, _SWEPT_NUMBERS / width) / inputs.d, *_BASE_POINTS))
        )
        return replace(unwrap(global_active_subspace(model, m1=m1, rng=0)), evaluations=0)

    @functools.cached_property
    def distribution_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Predictions (k, replicates, n) over the inputs' distribution, and their weights.

        The weights (replicates, n) sum to 1 in each replicate.
        """
        k, cost = (
            np.size(self.unexplained),
            point_cost(self) + _DRAW_COST * self.reduced.inputs.d,
        )
        n = min(
            affordable(cost * REPLICATES, _SAMPLE_POINTS),
            max(power_of_two(_SAMPLE_NUMBERS / k), _SAMPLE_POINTS[0]),
        )
        parts = [
            quadrature_points(self.reduced, substream(self.held_out[0].seed, "answers", i), n)
            for i in range(REPLICATES)
        ]
        values = np.stack([evaluate_predictor(self, points) for points, _ in parts], axis=1)
        return values, np.array([weights for _, weights in parts])

    @functools.cached_property
    def thinned(self) -> tuple["PredictorRecord", np.ndarray]:
        """The predictor of evenly spaced outputs of a long curve, and their positions."""
        kept, stacks = np.zeros(np.size(self.unexplained), bool), []
        for stack in self.stacks:
            if isinstance(stack, Field):
                stack = stack.of_outputs(
                    evenly(len(stack.outputs), _SKETCHED // len(self.held_out))
                )
            kept[stack.outputs] = True
            stacks.append(stack)
        places, survey = np.cumsum(kept) - 1, self.reduced.survey
        held = tuple(
            replace(
                one, outputs=places[one.outputs[rows]], y=one.y[rows], predicted=one.predicted[rows]
            )
            for one in self.held_out
            for rows in [kept[one.outputs]]
        )
        names = tuple(itertools.compress(survey.outputs or (), kept))
        reduced = replace(self.reduced, survey=replace(survey, outputs=names))
        stacks = [replace(stack, outputs=places[stack.outputs]) for stack in stacks]
        thinned = PredictorRecord(self.unexplained[kept], reduced, tuple(stacks), held)
        return thinned, np.flatnonzero(kept)

    @functools.cached_property
    def sobol_cache(self) -> dict[Any, Any]:
        """The Sobol' estimates made so far, by grouping. Summaries and plots share them."""
        return {}


@wrapper_of(PredictorRecord)
@dataclass(frozen=True, eq=False, repr=False)
class Predictor(Wrapper[PredictorRecord]):
    """The most accurate stand-in that the runs allow. Call it on points ``(n, d)``.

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
        """A range for a new run at each point, which is wider where less is known.

        Parameters
        ----------
        x : array (n, d)
        level : float
            The share of runs that should fall inside, over the law of the inputs. At one point
            the share may differ.

        Returns
        -------
        low, high : ndarray (n,), or (n, k) for k outputs
        """
        level = confidence(level)

        def ends(points: Points) -> np.ndarray:
            both = np.array([values := evaluate_predictor(self._record, points), values])
            for stack in self._record.stacks:
                centre = values[stack.outputs]
                half = stack.calibration.sizes(points, centre) * stack.calibration.score(level)
                both[:, stack.outputs] = np.clip([centre - half, centre + half], *stack.limits)
            return both

        found = _at_rows(self._record, x, None, ends, 2)
        low, high = (per_output(end.T, np.ndim(self.unexplained)) for end in found)
        return low, high

    @functools.cached_property
    def subspace(self) -> Subspace:
        """The paper's B and Γ of the predictor, from up to 4,096 base points and no model run."""
        return wrap(self._record.swept_subspace)

    def __repr__(self) -> str:
        errors = each_or_range(self.unexplained, percent)
        return f"Predictor that leaves {errors} of the variance unexplained"


def sketch(predictor: PredictorRecord) -> tuple[PredictorRecord, np.ndarray]:
    """The predictor of a few hundred outputs that stand for a long curve, and their positions."""
    sizes = (len(stack.outputs) for stack in predictor.stacks if isinstance(stack, Field))
    k, whole = np.size(predictor.unexplained), sum(sizes) <= _SKETCHED
    return (predictor, np.arange(k)) if whole else predictor.thinned


def point_cost(predictor: PredictorRecord) -> float:
    return sum(stack.cost for stack in predictor.stacks)


def power_of_two(count: float) -> int:
    """The greatest that is no more than `count`, or else 1."""
    return 1 << max(int(count).bit_length() - 1, 0)


def affordable(cost: float, limits: tuple[int, int]) -> int:
    """How many things of this `cost` in nanoseconds an answer may take: a power of two."""
    return int(np.clip(power_of_two(_ANSWER_TIME / cost), *limits))


def points_of(inputs: Inputs, z: np.ndarray, x: np.ndarray | None = None) -> Points:
    """Standard points `z` (n, d), which are `x` in the user's units, as a fit takes them."""
    z = inputs.settled(z) if x is None else z
    scores = z.T if inputs.mixing is None else product(inputs.mixing, z.T)
    return Points((inputs.to_user(z) if x is None else x).T, scores, z.T)


def _at_rows(
    predictor: PredictorRecord, x: Any, lines: np.ndarray | None,
    find: Callable[[Points], np.ndarray], count: int,
) -> np.ndarray:  # fmt: skip
    """What `find` gives (count, k, n) at the user's points, in bounded memory."""
    inputs, farthest = predictor.reduced.inputs, 0.0
    seen, x = predictor.stacks[0].calibration.guide.coordinates, inputs.checked(x, lines)
    out = np.empty((count, np.size(predictor.unexplained), len(x)))
    for rows, z in inputs.standard_chunks(x, out.shape[1]):
        out[..., rows] = find(points := points_of(inputs, z, x[rows]))
        if not inputs.standard.bounded and max(z.max(), -z.min()) > _UNLIKELY:
            far = points.part(np.abs(z).max(axis=1) > _UNLIKELY)
            farthest = max(farthest, np.abs(seen(far)).max())
    if farthest > max(MAX_SCORE, 2 * seen.extent):
        warn(
            f"a point lies {farthest:.3g} standard deviations out, far beyond the runs, so its "
            "prediction is extrapolated; check its units"
        )
    return out


def evaluate_predictor(predictor: PredictorRecord, points: Points) -> np.ndarray:
    """The values (k, n)."""
    (d, n), out = points.x.shape, np.empty((np.size(predictor.unexplained), points.x.shape[1]))
    step = int(np.clip(_CHUNK_NUMBERS // max(d, len(out)), 16, _CHUNK_POINTS))

    def fill(start: int) -> None:
        part = points.part(rows := slice(start, start + step))
        for stack in predictor.stacks:
            out[stack.outputs, rows] = stack(part)

    thread_map(fill, range(0, n, step))
    return out


def predict_rows(predictor: PredictorRecord, x: Any, lines: np.ndarray | None) -> np.ndarray:
    """Call `predictor`. Messages name the `lines` of a file, if given, in place of rows."""
    (values,) = _at_rows(predictor, x, lines, functools.partial(evaluate_predictor, predictor), 1)
    return per_output(values.T, np.ndim(predictor.unexplained))


def quadrature_size(d: int, wanted: int, k: int = 1) -> int:
    """The power of two, up to `wanted`, of points that may be drawn for d inputs and k outputs."""
    work = max(d, k // 4)
    return min(wanted, 1 << max((_LAW_NUMBERS // work).bit_length() - 1, 6))


def quadrature_points(
    subspace: SubspaceRecord, seed: int, wanted: int = _PROBES
) -> tuple[Points, np.ndarray]:
    """Sobol' points of the inputs' law, most even along the active directions, and weights (n,)."""
    inputs, frame = subspace.inputs, subspace.frame
    space, importance = inputs.standard, 0.5 ** np.arange(inputs.d)
    along = space.draw(n := quadrature_size(inputs.d, wanted), inputs.d, seed)
    weights = np.ones(n)
    if not space.bounded:
        wide = along[:, : min(subspace.dim, 2)]
        wide *= _WIDTH
        weights = widened_weights(wide, _WIDTH)
    z = turning(space.sampling_axes(frame, importance), product)(along.T)
    return points_of(inputs, z.T), weights / weights.sum()


def fit_predictor(
    evidence: TrainingData, surrogate: SurrogateRecord, errors: np.ndarray, progress: bool | None
) -> tuple[PredictorRecord, CrossValidation]:
    """The predictor, and what is known of it. `errors` (k,) are the surrogate's, held out."""
    with Steps("fitting", progress) as steps:
        stacks: tuple[Stack | Field, ...]
        if varies(evidence.y.T).sum() > FEW_OUTPUTS:
            field, verdict = fit_field(evidence, wrap(surrogate), errors, steps.tick)
            stacks = (field,)
        else:
            stacks, verdict = fit_stacks(evidence, wrap(surrogate), errors, steps.tick)
    unexplained = per_output(verdict.unexplained, np.ndim(surrogate.unexplained))
    return PredictorRecord(unexplained, surrogate.subspace, stacks), verdict


def joined_predictor(
    parts: list[PredictorRecord], outputs: list[np.ndarray], subspace: SubspaceRecord
) -> PredictorRecord:
    """One predictor from `parts`, each of which has some of the `outputs`."""

    stacks, held_out = [], []
    for part, positions in zip(parts, outputs, strict=True):
        stacks += [replace(stack, outputs=positions[stack.outputs]) for stack in part.stacks]
        held_out += [replace(runs, outputs=positions[runs.outputs]) for runs in part.held_out]
    errors = np.concatenate([part.unexplained for part in parts])
    order = np.argsort(np.concatenate(outputs))
    return PredictorRecord(errors[order], subspace, tuple(stacks), tuple(held_out))


def quadrature_means(predictor: PredictorRecord, count: int, n: int, seed: int) -> np.ndarray:
    """`count` independent estimates (count, k) of the predictor's own mean, from n points each."""
    means, n = [], quadrature_size(1, n, np.size(predictor.unexplained))
    for replicate in range(count):
        points, weights = quadrature_points(predictor.reduced, substream(seed, "law", replicate), n)
        values = evaluate_predictor(predictor, points)
        means.append(values[:, 0] + np.average(values - values[:, :1], axis=1, weights=weights))
    return np.array(means)
