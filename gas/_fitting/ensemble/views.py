"""The training data, the view that one member has of them, and how that member is validated.

Validation has two levels. A member's structure (its terms, length scales and directions) is costly
to find, so it is found again only without each of a few folds. Given a structure, the runs of the
fold are left out of the coefficients one block at a time, in closed form.

The surrogate's directions are not found again, although they were fitted to the same runs. Errors
in a view that uses them are therefore too small, so their squares are multiplied by a factor, the
*optimism*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from gas._base.values import spread
from gas._fitting.ensemble.coordinates import Coordinates
from gas._fitting.ensemble.members import Link, Member, MemberFunction, Transform
from gas._inputs.points import Points

EXACT = 1e-9  # an error below this share of the variance is not worth lowering
_MAX_FOLDS = 4
# The runs are scarce if there are fewer than this many for each coordinate (tuned).
_SCARCE_RUNS = 6
# From this many runs, under a third of them are used to choose a member's terms or length scales.
_AMPLE_RUNS = 7000
_VARIANCE_RUNS = 2048  # whose held-out variances are compared with those at the quadrature points
_GAIN_POWER = 0.25  # a gain g on training runs is taken to be g to this power on new runs (tuned)
# A member may pass the range of the runs by a margin, in units of that range, of _MARGIN_ERROR over
# its median error (tuned). The upper limits allow z⁴, or z in a logarithm, out to z = 9.
_MARGIN_ERROR = 0.003
_MIN_MARGIN = 0.25
_MAX_MARGIN = 100.0
_MAX_LOG_MARGIN = 1.0

Fold = tuple[np.ndarray, np.ndarray]  # the runs to find a structure on, and the runs to test it on


class Effort(NamedTuple):
    """Limits on the number of runs that each stage of a search uses."""

    searched: int  # to compare the structures of a process
    polished: int  # to fit its final hyperparameters
    kept: int  # that a process interpolates, and that choose the terms of a chaos
    tick: Callable[[], None]  # reports progress after each piece of work


class TrainingData(NamedTuple):
    """The n runs to fit. The first m are a weighted sample of the inputs, and validate the fits.

    The rest only train. Many come from sweeps: one-at-a-time steps away from base points.
    """

    points: Points
    y: np.ndarray  # (k, n); a point that was run repeatedly has its average
    weights: np.ndarray  # (m,)
    observed: np.ndarray  # (k, m): a single run at each point, so with all of its noise
    bases: np.ndarray  # (n,): for a step of a sweep, the earlier run that it starts from; else −1
    blocks: np.ndarray  # (n,): ascending numbers, equal for runs that are held out together
    usable_inputs: np.ndarray  # (d,): whether each input may be used
    quadrature: Points  # many points of the inputs' distribution, or none if that is unknown
    quadrature_weights: np.ndarray  # which sum to 1
    word_counts: np.ndarray  # (d,): each input's number of words, or 0
    related: bool = False  # whether each block holds small variations of one point
    is_draft: bool = False  # whether the fit only chooses further runs, and needs no folds

    def selected(self, outputs: np.ndarray) -> "TrainingData":
        return self._replace(y=self.y[outputs], observed=self.observed[outputs])

    @property
    def needs_folds(self) -> bool:
        return not (self.is_ample or self.is_draft)

    @property
    def is_ample(self) -> bool:
        """Whether so few of the runs choose a member's form that no folds are needed to test it."""
        return len(self.weights) >= _AMPLE_RUNS


class Candidate(NamedTuple):
    """A validated member, ready for stacking."""

    member: Member
    held_out: np.ndarray  # (k, m): its cross-validated predictions
    optimism: float
    tail_errors: np.ndarray  # (k, quadrature points): see `View._tail_errors`


@dataclass(frozen=True, eq=False)
class View:
    """Some outputs of the runs, with the inputs and outputs transformed for one member."""

    runs: TrainingData
    coordinates: Coordinates
    link: Link
    u: np.ndarray  # (q, n): the coordinates of the runs
    y: np.ndarray  # (k, n): the outputs
    t: np.ndarray  # (k, n): the standardised outputs, after any transform
    optimism: float

    @classmethod
    def of(
        cls, runs: TrainingData, y: np.ndarray, coordinates: Coordinates, transform: Transform,
        optimism: float,
    ) -> Self:  # fmt: skip
        """The view of the outputs `y` (k, n), which must lie in the domain of the `transform`."""
        log = transform == "log"
        logit = transform == "logit"
        t = np.log(np.abs(y)) if log else special.logit(y) if logit else y
        level = t.mean(axis=1, keepdims=True)
        scale = spread(t.T)[:, None] + 1e-300
        t = (t - level) / scale
        low = t.min(axis=1, keepdims=True)
        high = t.max(axis=1, keepdims=True)
        limits = np.array([2 * low - high, 2 * high - low])
        link = Link(float(np.sign(y[0, 0])) if log else 0.0, level, scale, limits, logit)
        return cls(runs, coordinates, link, coordinates(runs.points), y, t, optimism)

    @property
    def is_scarce(self) -> bool:
        """Whether the runs are so few for the coordinates that a structure is hard to find."""
        return self.u.shape[1] < _SCARCE_RUNS * len(self.u)

    @property
    def target(self) -> np.ndarray:
        """The values (n,) to find a structure for: the outputs summed with matching signs."""
        signs = np.where(self.t @ self.t[0] < 0, -1.0, 1.0)
        total = signs @ self.t
        return total / (total.std() or 1.0)

    def error(self, t: np.ndarray, rows: np.ndarray, power: int = 2) -> float:
        """The squared `power`-norm of the error of `t` (k, r) at `rows`, over the variance."""
        errors = np.abs(self.link(t) - self.y[:, rows]) / spread(self.y.T)[:, None]
        mean = np.average((errors**power).mean(axis=0), weights=self.runs.weights[rows])
        return self.optimism * float(mean ** (2 / power))

    def folds(self, max_train: int, limit: int, most: int = _MAX_FOLDS) -> list[Fold]:
        """Split the first `limit` runs into folds, each with at most `max_train` training runs."""
        n = min(self.u.shape[1], limit)
        blocks = self.runs.blocks
        tested = min(len(self.runs.weights), n)
        # Use the fewest folds that still leave `max_train` runs to train on.
        count = int(np.clip(math.ceil(n / max(n - max_train, 1)), 2, most))
        # A fold is consecutive whole blocks: those spread evenly, unlike every fourth Sobol' point.
        first_blocks = blocks[np.arange(1, count) * tested // count]
        starts = np.unique(np.searchsorted(blocks, np.maximum(first_blocks, 1)))
        tests = np.split(np.arange(tested), starts)
        return [(np.delete(np.arange(n), test)[:max_train], test) for test in tests]

    def fold_predictions(self, fold: Fold, by_fold: np.ndarray, final: np.ndarray) -> np.ndarray:
        """Estimate what the final structure would predict for a fold's test runs, if they were new.

        `by_fold` and `final` (k, n) are leave-block-out predictions with the fold's structure and
        with the final one. The former are pessimistic, as that structure had fewer runs. So their
        residuals are scaled by part of the ratio of the two errors on the fold's training runs.
        """
        train = fold[0][fold[0] < len(self.runs.weights)]
        test = fold[1]
        if self.runs.related:  # the final structure may owe its gain to overfitting the groups
            return by_fold[:, test]

        def error(t: np.ndarray, rows: np.ndarray) -> float:
            return np.abs(t[:, rows] - self.t[:, rows]).mean() + 1e-300

        # A structure that explains nothing on new runs gains nothing, however well it fits.
        explained = max(1 - error(by_fold, test) / error(0 * self.t, test), 0.0)
        ratio = (error(final, train) / error(by_fold, train)) ** (_GAIN_POWER * explained**0.5)
        # Never claim less error than the final structure has after training on the test runs.
        ratio = max(ratio, error(final, test) / error(by_fold, test))
        return self.t[:, test] + (by_fold[:, test] - self.t[:, test]) * ratio

    def candidate(self, function: MemberFunction, held_out: np.ndarray) -> Candidate:
        """Make a member of a `function` with cross-validated predictions (k, m or more) of `t`."""
        m = len(self.runs.weights)
        residuals = held_out[:, :m] - self.t[:, :m]
        # The more accurate a fit is, the farther it may go beyond the range of the runs.
        error = np.median(np.abs(residuals), axis=1, keepdims=True)
        low = self.t.min(axis=1, keepdims=True)
        high = self.t.max(axis=1, keepdims=True)
        most = _MAX_LOG_MARGIN if self.link.sign else _MAX_MARGIN
        margin = (high - low) * np.clip(_MARGIN_ERROR / (error + 1e-15), _MIN_MARGIN, most)
        link = replace(self.link, limits=np.array([low - margin, high + margin]))
        member = Member(self.coordinates, function, link)
        tail_errors = self._tail_errors(member, residuals)
        return Candidate(member, link(held_out[:, :m]), self.optimism, tail_errors)

    def _tail_errors(self, member: Member, residuals: np.ndarray) -> np.ndarray:
        """The likely size (k, quadrature points) of the errors that cross-validation cannot see.

        They occur where the member's variance exceeds its largest at a held-out run, at a jump,
        and where the member is clipped. The held-out `residuals` (k, m) of `t` convert a variance
        to an error.
        """
        if not self.runs.quadrature_weights.size:
            return np.zeros((len(residuals), 0))
        function = member.function
        link = member.link
        u = self.coordinates(self.runs.quadrature)
        low = self.t.min(axis=1, keepdims=True)
        high = self.t.max(axis=1, keepdims=True)
        sizes = np.zeros((len(residuals), u.shape[1]))
        # Ample runs reach farther than the quadrature points, so nothing is extrapolated.
        if not self.runs.is_ample:
            count = min(residuals.shape[1], _VARIANCE_RUNS)
            at_runs, at_points, prior = function.variances(self.u, self.runs.blocks, count, u)
            excess = np.maximum(at_points - at_runs.max(), 0.0)
            mean_square = self.optimism * (residuals**2).mean(axis=1, keepdims=True)
            sizes = np.sqrt(mean_square * excess / at_runs.mean())
            # Where its variance nears the prior's, a process predicts only its mean. The error
            # there can be as large as the output's range, even if the residuals are tiny.
            sizes = np.maximum(sizes, excess / prior * (high - low))
        # Add what clipping removes, but count no more than the distance to the farthest run.
        t = function(u)
        if (unsure := self.coordinates.unsure_sides(self.runs.quadrature)).any():
            # Such a point is on the wrong side of its jump a quarter of the time.
            sizes = np.hypot(sizes, (function(np.where(unsure, -u, u)) - t) / 2)
        clipped = np.clip(t, *link.limits)
        sizes = np.minimum(sizes + np.abs(t - clipped), np.maximum(clipped - low, high - clipped))
        return sizes * link.slope(t)  # in the user's units
