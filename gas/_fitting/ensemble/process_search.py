"""Choosing the structure of the Gaussian process, and cross-validating that choice.

The search starts from a Matérn covariance with a length scale and a warp for each coordinate. A
*move* changes the covariance family or adds directions, after which the hyperparameters are fitted
again. A move is kept if it lowers the error on the first fold. To validate the result, the kept
moves are replayed on each other fold, so that every fold finds its directions for itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from gas._base.algebra.frames import eigenpairs
from gas._base.algebra.linear import gram
from gas._base.threads import thread_map
from gas._fitting.ensemble.blocks import BlockInverse
from gas._fitting.ensemble.coordinates import Coordinates
from gas._fitting.ensemble.gaussian_process import Covariance, GaussianProcess, solve
from gas._fitting.ensemble.jumps import Jump, enclosing_jumps, likeliest_jump, settled
from gas._fitting.ensemble.likelihood import Likelihood
from gas._fitting.ensemble.members import Member, Transform
from gas._fitting.ensemble.views import EXACT, Candidate, Effort, View
from gas._kernels.fitting.covariance import MATERN_52, SQUARED_EXPONENTIAL

# The optimiser takes so many steps from a new start, and so many near an optimum (tuned).
_COLD_STEPS = 15
_WARM_STEPS = 8
_MAX_DIRECTIONS = 4  # more would overfit (tuned)
_RUNS_PER_ENTRY = 3  # of the directions; fewer would overfit (tuned)
_USEFUL = 0.9  # a move must leave less than this share of the error (tuned)
_MAX_JUMPS = 4
_NO_JUMP = 1e-4  # no jump is sought once the error is below this share of the variance
# A jump is tried if its score exceeds _CLEAR_JUMP, which noise does at one place in 10⁵. If the
# error is above _POOR_FIT, then _FAINT_JUMP is enough: such a fit has shortened its length scales
# to follow the jump, and that lowers the score (tuned).
_CLEAR_JUMP = 20.0
_FAINT_JUMP = 6.0
_POOR_FIT = 0.02
_JUMP_GAIN = 10.0  # in log likelihood: twice what the best of a thousand places gains by chance
# A jump is also kept, whatever the likelihood, if it cuts the error to this share (tuned).
_LEFT_BY_JUMP = 0.5
_FAILED_REPLAY = 0.25  # a replay has failed if it gains less than this share of the first fold's
# With a smaller nugget, nearly equal runs make a block so singular that rounding shrinks its
# held-out residuals.
_RELATED_NUGGET = 1e-9
_DISTANCE_RUNS = 128  # of `distance_process`
# Starting values. They only decide how many steps the optimiser takes.
_FIRST_INVERSE_LENGTH = 0.5
_FIRST_NUGGET = 1e-2
_FIRST_RIDGE_VARIANCE = 3.0
# Factors on inverse lengths, which likewise only give starting values.
_BESIDE_RIDGE = 0.2  # for the inputs, if the view also has the surrogate's directions
_TO_SQUARED_EXPONENTIAL = 2.0  # on changing to that family
_FIRST_DIRECTION = 1.5  # for the first directions, relative to the inputs along them
_JOINT_SHRINK = (0.6, 0.9)  # for the inputs, as the first or later directions join their term

Move = Callable[[Likelihood], Covariance]  # from a fit, to the start of the next fit


@dataclass(frozen=True, eq=False)
class ProcessStart:
    """What a later fit, to more runs, keeps of a process."""

    coordinates: Coordinates
    transform: Transform
    covariance: Covariance

    @classmethod
    def of(cls, member: Member[GaussianProcess]) -> Self:
        return cls(member.coordinates, member.link.transform, member.function.covariance)


def _first_covariance(view: View) -> Covariance:
    q = len(view.u)
    r = view.coordinates.directions.shape[1]
    inverse_lengths = np.full(q, _FIRST_INVERSE_LENGTH / q**0.5 * (_BESIDE_RIDGE if r else 1.0))
    inverse_lengths[q - r :] = _FIRST_INVERSE_LENGTH
    return Covariance(MATERN_52, inverse_lengths, np.zeros(q), np.zeros((q, 0)), _FIRST_NUGGET, 0.0)


def _optimised(
    start: Covariance, u: np.ndarray, y: np.ndarray, steps: int, warped: bool = True
) -> Likelihood:
    while np.isinf((fit := Likelihood(start, u, y, warped)).loss):
        start = replace(start, nugget=10 * start.noise)
    return fit.optimised(steps)


def _posterior(covariance: Covariance, view: View, n: int) -> tuple[GaussianProcess, np.ndarray]:
    """The process given the first n runs, and its leave-block-out predictions (k, n) of them."""
    u = view.u[:, :n]
    t = view.t[:, :n]
    if view.runs.related:
        covariance = replace(covariance, nugget=max(covariance.nugget, _RELATED_NUGGET))
    features = covariance.features(u)
    covariance, factor = covariance.factorable(features)
    weights = solve(factor, t)
    # One step of iterative refinement regains the digits that a tiny nugget costs.
    defect = t - covariance.noise * weights - GaussianProcess(covariance, features, weights)(u)
    weights += solve(factor, defect)
    process = GaussianProcess(covariance, features, weights)
    # This equals t but for rounding, and using it makes the held-out errors include that rounding.
    reproduced = process(u) + covariance.noise * weights
    return process, reproduced - BlockInverse(factor, view.runs.blocks).times(weights)


def distance_process(view: View) -> Member[GaussianProcess]:
    """A cheap process with default hyperparameters, whose variance measures distance from the runs.

    The conformal intervals use it when no process has been fitted.
    """
    process = _posterior(_first_covariance(view), view, _DISTANCE_RUNS)[0]
    return Member(view.coordinates, process, view.link)


def _change_family(family: int, fit: Likelihood) -> Covariance:
    """The move to the other covariance `family`."""
    old = fit.covariance
    smooth = family == SQUARED_EXPONENTIAL
    factor = _TO_SQUARED_EXPONENTIAL if smooth else 1 / _TO_SQUARED_EXPONENTIAL
    return replace(
        old,
        family=family,
        inverse_lengths=old.inverse_lengths * factor,
        directions=old.directions * factor,
        nugget=10 * old.nugget + 1e-8 if smooth else old.nugget,
    )


def _add_directions(count: int, separate: bool, fit: Likelihood) -> Covariance:
    """The move that adds `count` directions, in a `separate` ridge term or in the joint term.

    They are the active directions of the posterior mean, orthogonal to the existing directions.
    """
    old = fit.covariance
    gradients = fit.mean_gradients()
    for known in np.linalg.qr(old.directions).Q.T:
        gradients -= np.outer(known, known @ gradients)
    new = eigenpairs(gram(gradients))[1][:, :count]
    later = old.directions.size > 0
    squares = old.inverse_lengths**2 @ new**2
    new = new * np.sqrt(squares + 1e-4 * (old.directions**2).sum())
    return replace(
        old,
        directions=np.hstack([old.directions, new if later else new * _FIRST_DIRECTION]),
        inverse_lengths=old.inverse_lengths * (1.0 if separate else _JOINT_SHRINK[later]),
        ridge_variance=old.ridge_variance or (_FIRST_RIDGE_VARIANCE if separate else 0.0),
        nugget=old.nugget + 10 * old.noise,
    )


class ProcessSearch:
    """The search in one view. `fit` is the best process so far, and `error` its test error.

    Creating a search fits only the starting process, so that views can be compared cheaply.
    """

    def __init__(
        self, view: View, effort: Effort, warped: bool = True, start: Covariance | None = None
    ) -> None:
        self.view = view
        self.effort = effort
        self.target = view.target
        self.warped = warped
        self.folds = view.folds(effort.searched, effort.kept)
        self.train, self.test = self.folds[0]
        self.fit = self.start = self._fitted(
            start or _first_covariance(view), self.train, _COLD_STEPS
        )
        self.error = self._test_error(self.fit)
        self.moves: list[Move] = []  # that lead from `start` to `fit`

    def _fitted(self, start: Covariance, rows: np.ndarray | slice, steps: int) -> Likelihood:
        """Optimise the hyperparameters on some `rows` of the runs."""
        self.effort.tick()
        return _optimised(start, self.view.u[:, rows], self.target[rows], steps, self.warped)

    def _test_error(self, fit: Likelihood) -> float:
        """The error on the first fold: a compromise between the 2-norm and the robust 1-norm."""
        view = self.view
        weights = solve(fit.inverse_factor, self.view.t[:, self.train])
        t = GaussianProcess(fit.covariance, fit.features, weights)(view.u[:, self.test])
        return float(np.sqrt(view.error(t, self.test) * view.error(t, self.test, power=1)))

    def _try(self, moves: list[Move], useful: float = _USEFUL) -> bool:
        """Keep the best of `moves` if it leaves less than a `useful` share of the error."""
        if self.error < EXACT:
            return False
        fits = thread_map(lambda move: self._fitted(move(self.fit), self.train, _COLD_STEPS), moves)
        errors = [self._test_error(fit) for fit in fits]
        best = int(np.argmin(errors))
        if better := errors[best] < useful * self.error:
            self.fit = fits[best]
            self.error = errors[best]
            self.moves.append(moves[best])
        return better

    def with_jump(self, *jumps: Jump) -> "ProcessSearch":
        """A new search, whose view has a further coordinate for each of the `jumps`."""
        coordinates = self.view.coordinates
        for jump in jumps:
            coordinates = coordinates.with_jump(*jump)
        view = replace(self.view, coordinates=coordinates, u=coordinates(self.view.runs.points))
        return ProcessSearch(view, self.effort)

    def on_all_runs(self) -> Likelihood:
        """The best process so far, given all the runs that would set its final hyperparameters."""
        return self._fitted(self.fit.covariance, slice(self.effort.polished), 0)

    def grown(self) -> Self:
        """Choose the family, add directions while they help, and then choose the family again."""
        smooth = self._try([partial(_change_family, SQUARED_EXPONENTIAL)], useful=1.0)
        self.start = self.fit
        self.moves = []
        q, n = self.fit.u.shape
        most = min(n // (_RUNS_PER_ENTRY * q), q, _MAX_DIRECTIONS) if q > 1 else 0
        if most and not self.fit.covariance.directions.size:
            self._try([partial(_add_directions, 1, separate) for separate in (False, True)])
        # Go on in pairs, since two directions may help where one does not.
        while (r := self.fit.covariance.directions.shape[1]) < most and most > 1:
            choices = [bool(self.fit.covariance.ridge_variance)] if r else [False, True]
            moves: list[Move] = [partial(_add_directions, min(most - r, 2), c) for c in choices]
            if not self._try(moves):
                break
        if self.moves:
            self._try([partial(_change_family, MATERN_52 if smooth else SQUARED_EXPONENTIAL)])
        return self

    def _replayed(self, train: np.ndarray) -> Covariance:
        """The hyperparameters that the kept moves lead to on the `train` runs of a fold."""
        if train is self.train:
            return self.fit.covariance
        fit = start = self._fitted(self.start.covariance, train, _WARM_STEPS)
        for move in self.moves:
            fit = self._fitted(move(fit), train, _COLD_STEPS)
        if start.loss - fit.loss < _FAILED_REPLAY * (self.start.loss - self.fit.loss):
            # The final fit starts from the first fold's optimum, so it cannot fail in this way.
            fit = self._fitted(self.fit.covariance, train, _COLD_STEPS)
        return fit.covariance

    def validated(self) -> Candidate:
        """Fit the final process, and cross-validate it."""
        view = self.view
        kept = self.effort.kept

        def polished() -> Covariance:
            rows = slice(self.effort.polished)
            return self._fitted(self.fit.covariance, rows, _WARM_STEPS).covariance

        folds = self.folds if view.runs.needs_folds else []
        jobs: list[Callable] = [polished, *(partial(self._replayed, train) for train, _ in folds)]
        (process, final), *fits = thread_map(lambda job: _posterior(job(), view, kept), jobs)
        pairs = zip(folds, fits, strict=True)
        held_out = [view.fold_predictions(fold, by_fold, final) for fold, (_, by_fold) in pairs]
        unused = process(view.u[:, kept : len(view.runs.weights)])  # runs that no fit has seen
        return view.candidate(process, np.hstack([*(held_out or [final]), unused]))


def resumed_process(view: View, effort: Effort, start: Covariance) -> Candidate:
    """A draft process, whose hyperparameters go on from those of an earlier fit."""
    rows = slice(effort.polished)
    fit = _optimised(start, view.u[:, rows], view.target[rows], _WARM_STEPS)
    process, left_out = _posterior(fit.covariance, view, effort.kept)
    unused = process(view.u[:, effort.kept : len(view.runs.weights)])
    return view.candidate(process, np.hstack([left_out, unused]))


def _gains_by_jumps(before: ProcessSearch, after: ProcessSearch, count: int) -> bool:
    """Whether `count` further jumps gain more than chance would.

    The likelihood alone can mislead, as it rewards short length scales where many runs are equal.
    """
    is_likelier = after.fit.loss < before.fit.loss - _JUMP_GAIN * count
    return is_likelier or after.error < _LEFT_BY_JUMP * before.error


def with_jumps(search: ProcessSearch) -> ProcessSearch:
    """The `search`, or a better one in a view that has further coordinates for jumps."""
    x = search.view.runs.points.x[:, : search.effort.polished]
    x_train = search.view.runs.points.x[:, search.train]
    columns = search.view.coordinates.columns
    if box := enclosing_jumps(search.view.runs.points.x, search.view.y[0], columns, _MAX_JUMPS):
        boxed = search.with_jump(*box)
        if _gains_by_jumps(search, boxed, len(box)):
            return boxed
    best = search
    least = _FAINT_JUMP if search.error > _POOR_FIT else _CLEAR_JUMP
    jumps: list[Jump] = []
    while len(jumps) < _MAX_JUMPS and search.error > _NO_JUMP:
        # The first fold's fit is at hand, and rules out most models at little cost.
        if not likeliest_jump(search.fit, columns, x_train, jumps, least):
            break
        if not (jump := likeliest_jump(search.on_all_runs(), columns, x, jumps, least)):
            break
        before = search
        search = search.with_jump(jump)
        if not _gains_by_jumps(before, search, 1):
            break
        jumps.append(settled(jump, search.on_all_runs(), len(columns) + len(jumps), x))
        if jumps[-1] != jump:
            search = before.with_jump(jumps[-1])
        if search.error < _USEFUL * best.error:
            best = search
    return best
