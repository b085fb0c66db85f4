"""The distribution of one output: the predictor's over the law, corrected by held-out runs.

A number marked "tuned" has no derivation: it was set on the tuning models of ``make accuracy``.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gas._analysis.answers.point_masses import Atoms
from gas._analysis.held_out import HeldOut
from gas._analysis.predictor import REPLICATES
from gas._base.values import spread

_WINDOW = 10  # runs on either side, whose place a run's residual may take (tuned)
_SYSTEMATIC = 0.5  # of the points that errors carry over a limit, the share that go one way (tuned)
_SHARED = 0.5  # times the error of a mean of the residuals, for what they have in common (tuned)
TAIL_OVERLAP = 0.1  # the correlation of the predictor with errors that no run has met (tuned)
_SKEW = 1.4  # unseen errors more often raise a variance than lower it (tuned)
_FEWEST_EVENTS = 2  # seen or expected among the runs, to check a probability
_GRID, _ROUNDS = 16, 6  # of the search for a quantile


def student(level: float) -> float:
    """The standard errors in half an interval."""
    return float(special.stdtrit(REPLICATES - 1, (1 + level) / 2))


class Share(NamedTuple):
    """Estimates (t,) of probabilities. One more event would move each by `step`, to one `side`."""

    value: np.ndarray
    variance: np.ndarray
    step: np.ndarray
    side: np.ndarray

    def ends(self, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """As in Wilson's interval, few events make it wider, and lean away from none."""
        centre = self.value + self.side * self.step * factor**2 / 2
        half = factor * np.sqrt(self.variance + (factor * self.step / 2) ** 2)
        return np.clip(centre - half, 0.0, 1.0), np.clip(centre + half, 0.0, 1.0)


class OutputDistribution:
    """Output `row` of the runs `held`, whose predictor gives `values` (replicates, n) over the law.

    Failed runs take their part of the law out, so that all answers are for the runs that succeed.
    """

    def __init__(
        self, held: HeldOut, row: int, values: np.ndarray, weights: np.ndarray, unexplained: float
    ) -> None:
        self.held, self.row, self.values, self.law_weights = held, row, values, weights
        self.ran, self.y, self.unexplained = held.ran, held.y[row], unexplained
        self.held_out = held.predicted[row]
        self.predicted = (
            self.held_out if held.has_distribution else np.full_like(self.y, values[0, 0])
        )
        self.weights = held.weights / held.weights[self.ran].sum()
        self.seen = self.y[self.ran]
        # Failed runs may have missed a tail by chance. This times a variance is what they then add.
        self._lost = self.weights[~self.ran].sum() / held.count * held.has_distribution

    def _noise(self, terms: np.ndarray) -> np.ndarray:
        """The variance of a weighted sum over the runs, whose terms (..., m) have these squares."""
        return self.held.relatives * np.einsum("...m,m->...", terms, self.weights**2)

    def _average(self, terms: np.ndarray) -> np.ndarray:
        return np.einsum("...m,m->...", terms, self.weights)

    def _moment(self, law: np.ndarray, predicted: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        """The mean of a function of the output, and its variance, from that function's values."""
        sums = (law * self.law_weights).sum(axis=1)
        terms = np.where(self.ran, y, sums.mean()) - predicted
        shift = self._average(terms)
        scatter = self._noise((terms - shift * self.ran) ** 2)
        if self._lost:
            squares = np.average((law - sums.mean()) ** 2, weights=self.law_weights)
            scatter = np.maximum(scatter, self._lost * squares)
        return sums.mean() + shift, scatter + sums.var() / max(len(sums) - 1, 1)

    def deviation(self) -> tuple[float, float, float]:
        """The standard deviation, and the relative errors of the variance below and above it."""
        level, unit = np.median(self.seen), float(spread(self.seen[:, None])[0])
        if not unit:
            return 0.0, 0.0, 0.0
        values, predicted, y = ((v - level) / unit for v in (self.values, self.predicted, self.y))
        mean = self._moment(values, predicted, y)[0]
        variance, error = self._moment(*((v - mean) ** 2 for v in (values, predicted, y)))
        variance = max(variance, 0.01) / (1 - (not self.held.has_distribution) / self.held.count)
        shared = 4 * _SHARED**2 * self.unexplained / self.held.count * self.held.has_distribution
        # The predictor's error beyond that of the held-out runs lies in the tails.
        seen = self._average(np.where(self.ran, y - predicted, 0.0) ** 2) / variance
        beyond = max(self.unexplained - seen, 0.0) * self.held.has_distribution
        below = np.sqrt(error / variance**2 + shared + TAIL_OVERLAP**2 * beyond)
        return unit * variance**0.5, below, below * (_SKEW + below)

    @functools.cached_property
    def _atoms(self) -> Atoms:
        return Atoms.of(
            self.seen[: None if self.held.has_distribution else 1], self.predicted[self.ran]
        )

    @functools.cached_property
    def _guesses(self) -> tuple[np.ndarray, np.ndarray]:
        """The sharpened predictions over the law and at the runs."""
        return self._atoms.restored(self.values), self._atoms.restored(self.predicted)

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(values := self._guesses[0], axis=None)
        shares = np.cumsum(self.law_weights.ravel()[order])
        return values.ravel()[order], np.append(0.0, shares / shares[-1])

    def _rank(self, t: np.ndarray, strict: bool = False) -> np.ndarray:
        """The share of the law at which the predictor is at most `t`, or `strict`ly less."""
        values, shares = self._sorted
        return shares[np.searchsorted(values, t, "left" if strict else "right")]

    @functools.cached_property
    def _windows(self) -> tuple[np.ndarray, np.ndarray]:
        """For each run, the ranks among which its residual could as well have occurred."""
        first, last = (self._rank(self._guesses[1], strict) for strict in (True, False))
        # Errors grow towards the ends, where a window therefore narrows.
        half = np.minimum(_WINDOW / len(self.y), np.minimum(last, 1 - first) + 1 / len(self.y))
        return np.maximum(first - half, 0.0), np.minimum(last + half, 1.0)

    def _crossings(self, t: np.ndarray, strict: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The law's share (t,) below limits `t`, and what each run adds (t, m): counted, smoothed.

        A count sees only the few runs whose error carries them over a limit. The smoothed one
        lets every nearby residual say how often it would.
        """
        t, below, (low, high) = t[:, None], np.less if strict else np.less_equal, self._windows
        predicted, atoms = self._guesses[1], self._atoms.values
        share, misses = self._rank(t, strict), np.where(self.ran, self.y - predicted, 0.0)
        moved = np.clip(self._rank(t - misses, strict), low, high) - np.clip(share, low, high)
        counted = np.where(self.ran, below(self.y, t), share) - below(predicted, t)
        smooth = self.ran & self.held.has_distribution
        if len(atoms):  # no residual is carried to an atom, from one or past one
            own, theirs = map(self._atoms.stretch, (self.y, predicted))
            limit = self._atoms.stretch(self._atoms.restored(t))
            smooth = smooth & (own == limit) & (own == theirs) & (own % 2 == 0)
        return share[:, 0], counted, np.where(smooth, moved / (high - low), counted)

    def _combined(self, share: np.ndarray, counted: np.ndarray, smooth: np.ndarray) -> Share:
        """Lean on the smoothed correction as far as its bias is small beside the count's noise."""
        chance = np.abs(smooth) * (1 - np.abs(smooth)) * self.ran
        bias, noise = (_SYSTEMATIC * self._average(chance)) ** 2, self._noise(chance)
        trust = bias / (bias + noise + 1e-300)
        shift = self._average(smooth + trust[:, None] * (counted - smooth))
        variance = self._noise((smooth - shift[:, None] * self.ran) ** 2) + trust * noise
        crossed = self._average(np.abs(smooth))
        step = np.minimum(_SYSTEMATIC * crossed, 1 / self.held.count)
        side = shift / (crossed + 1e-300) * (1 - 2 * np.abs(shift))
        if len(self._atoms.values):  # a count of none does not show that the edge of one is known
            least = min(self.unexplained**0.5 * _WINDOW, 1.0) / self.held.count
            # The final predictor draws that edge anew, and errs as much again as the held-out ones.
            variance, step, side = 2 * variance, np.maximum(step, least), 0 * side
        return Share(np.clip(share + shift, 0.0, 1.0), variance, step, np.clip(side, -1, 1))

    def _sum_variance(self, inside: np.ndarray) -> float:
        """That of the law's share for the points `inside` (replicates, n)."""
        if not self.held.has_distribution:
            return 0.0
        sums = (inside * self.law_weights).sum(axis=1)
        return float(sums.var(ddof=1) / len(sums) + inside.size**-2.0)

    @functools.cached_property
    def _counting(self) -> "OutputDistribution":
        level = np.full((1, 1), np.median(self.seen))
        return OutputDistribution(
            replace(self.held, has_distribution=False), self.row, level, np.ones((1, 1)), 0.0
        )

    def share_between(self, above: np.ndarray | None, below: np.ndarray, strict: bool) -> Share:
        """The shares (t,) up to some limits, less those up to the limits `above`."""
        parts = self._crossings(below, strict)
        if above is not None:
            share, counted, smooth = (
                a - b for a, b in zip(parts, self._crossings(above, False), strict=True)
            )
            parts = share, counted, smooth
        found = self._combined(*parts)
        if self.ran.all() or not self.held.has_distribution:
            return found
        unit = found.value * (1 - found.value)
        found = found._replace(variance=np.maximum(found.variance, self._lost * unit))
        # Where runs fail, taking their part out of the law can be noisier than a plain count.
        plain = self._counting.share_between(above, below, strict)
        better = np.maximum(plain.variance, unit / self.held.count) < found.variance
        return Share(*np.where(better, plain, found))

    def probability(self, above: float, below: float) -> tuple[Share, bool]:
        """The share between two limits, and whether the runs are too few to check it."""
        found = self.share_between(np.array([above]), np.array([below]), True)
        inside = (above < self._guesses[0]) & (self._guesses[0] < below)
        events = int(((above < self.seen) & (self.seen < below)).sum())
        p, n = float(found.value[0]), self.held.count
        seen, expected = (events, p * n) if p < 0.5 else (len(self.seen) - events, (1 - p) * n)
        rare = max(seen, expected) < _FEWEST_EVENTS
        return found._replace(variance=found.variance + self._sum_variance(inside)), rare

    def _first(self, reached: Callable[[Share], np.ndarray]) -> float:
        """The least value at which the share at or below it has `reached` something."""
        step = max(self.values.size // 512, 1)
        marks = np.unique(np.r_[self._sorted[0][::step], self._sorted[0][-1], self.seen])
        grid = marks[np.linspace(0, len(marks) - 1, _GRID).astype(int)]
        for _ in range(_ROUNDS):
            done = reached(self.share_between(None, grid, False))
            if done[0] or not done.any():
                return float(grid[0 if done[0] else -1])
            # Noise can make the share waver, so count the points below, not the first above.
            low, high = grid[(last := max((~done).sum(), 1)) - 1], grid[last]
            within = marks[(marks >= low) & (marks <= high)]
            if len(within) > _GRID // 2:
                grid = np.r_[low, within[np.linspace(0, len(within) - 1, _GRID).astype(int)], high]
            else:
                grid = np.linspace(low, high, _GRID)
        return float(high)

    def quantile(self, q: float) -> tuple[float, bool]:
        """The value with a share `q` at or below it, and whether it lies beyond the runs."""
        value = self._first(lambda share: share.value >= q)
        seen = (self.seen >= value).sum() if q > 0.5 else (self.seen <= value).sum()
        return value, max(seen, min(q, 1 - q) * self.held.count) < _FEWEST_EVENTS

    def quantile_ends(self, q: float, value: float, factor: float) -> tuple[float, float]:
        """The values whose shares could be `q`, around the quantile's own `value`."""
        variance = self._sum_variance(self._guesses[0] <= value)

        def end(side: int) -> float:
            return self._first(
                lambda s: s._replace(variance=s.variance + variance).ends(factor)[side] >= q
            )

        return min(end(1), value), max(end(0), value)
