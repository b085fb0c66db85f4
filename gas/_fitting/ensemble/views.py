"""Runs as one member of a predictor sees them, and how that member is judged.

A member's structure (its terms, lengths and directions) is found again without each fold. The runs
of that fold are then left out of its coefficients a block at a time, in closed form.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gas._base.values import spread
from gas._fitting.ensemble.coordinates import Coordinates, Points
from gas._fitting.ensemble.gaussian_process import GaussianProcess
from gas._fitting.ensemble.sparse import SparseChaos, chaos_variances

_FOLDS = 4
_JUDGED = 2048  # held-out runs whose variances are compared with those of the probes
_TRANSFER = 0.25  # the power of a gain on seen runs that unseen ones share (tuned)
_LEAST_MARGIN, _MARGIN_ERROR = 0.25, 0.003  # in ranges of the runs, and times 1 / error (tuned)
_MOST_MARGIN, _MOST_LOG_MARGIN = 100.0, 1.0  # z⁴, and z, out to 9 standard deviations

Fold = tuple[np.ndarray, np.ndarray]  # the runs to learn a structure from, and those to judge it


class Effort(NamedTuple):
    """The most runs on which a process is searched for and polished, and that a member keeps."""

    searched: int
    polished: int
    kept: int
    tick: Callable[[], None]  # called after each piece of work


class TrainingData(NamedTuple):
    """Runs to fit. The first m follow the law of the inputs, with `weights`, and judge the fits."""

    points: Points
    y: np.ndarray  # (k, n)
    weights: np.ndarray  # (m,)
    observed: np.ndarray  # (k, m): single runs, where `y` averages repeated ones
    bases: np.ndarray  # (n,): the earlier run from which each is a step of a sweep, or −1
    blocks: np.ndarray  # (n,): ascending numbers, alike for runs that are held out together
    usable: np.ndarray  # (d,): the inputs that may matter
    probes: Points  # many more points of the law, or none if it is unknown
    probe_weights: np.ndarray  # which sum to 1
    related: bool = False  # whether each block is variations of one point


@dataclass(frozen=True, eq=False)
class Link:
    """Outputs are ``level + scale * t``, or `sign` times the exponential of that."""

    sign: float  # 0 if there is no exponential
    level: np.ndarray  # (k, 1)
    scale: np.ndarray  # (k, 1)
    limits: np.ndarray  # (2, k, 1): the range to which t is held

    def __call__(self, t: np.ndarray) -> np.ndarray:
        values = self.level + self.scale * np.clip(t, *self.limits)
        return self.sign * np.exp(np.minimum(values, 340.0)) if self.sign else values


@dataclass(frozen=True, eq=False)
class Member:
    """One fitted function, from points to outputs."""

    coordinates: Coordinates
    function: GaussianProcess | SparseChaos
    link: Link


class Candidate(NamedTuple):
    """A member, and its values (k, m) at the weighted runs had it not seen them."""

    member: Member
    held_out: np.ndarray
    optimism: float  # as in `View`
    tails: np.ndarray  # (k, probes): the size of its errors beyond any that the runs can show


class View(NamedTuple):
    """Some outputs `y` (k, n) as `t` of one link, at coordinates `u` (q, n)."""

    coordinates: Coordinates
    link: Link
    u: np.ndarray
    t: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    bases: np.ndarray
    blocks: np.ndarray
    related: bool
    probes: np.ndarray  # (q, probes)
    optimism: float  # by how much fitted directions among the coordinates flatter held-out errors

    @classmethod
    def of(
        cls, runs: TrainingData, y: np.ndarray, coordinates: Coordinates, log: bool, optimism: float
    ) -> Self:
        t = np.log(np.abs(y)) if log else y
        level, scale = t.mean(axis=1, keepdims=True), spread(t.T)[:, None] + 1e-300
        t = (t - level) / scale
        low, high = t.min(axis=1, keepdims=True), t.max(axis=1, keepdims=True)
        limits = np.array([2 * low - high, 2 * high - low])
        link = Link(float(np.sign(y[0, 0])) * log, level, scale, limits)
        u, probes = coordinates(runs.points), coordinates(runs.probes)
        layout = runs.weights, runs.bases, runs.blocks, runs.related
        return cls(coordinates, link, u, t, y, *layout, probes, optimism)

    @property
    def target(self) -> np.ndarray:
        """The one output (n,) that decides the structure: the sum of all, in like signs."""
        signs = np.where(np.einsum("kn,n->k", self.t, self.t[0]) < 0, -1.0, 1.0)
        total = np.einsum("k,kn->n", signs, self.t)
        return total / (total.std() or 1.0)

    def error(self, t: np.ndarray, rows: np.ndarray, power: int = 2) -> float:
        """The squared size, in a norm of this `power`, of what `t` (k, m) misses at `rows` (m,)."""
        misses = np.abs(self.link(t) - self.y[:, rows]) / spread(self.y.T)[:, None]
        size = np.average((misses**power).mean(axis=0), weights=self.weights[rows])
        return self.optimism * float(size ** (2 / power))

    def folds(self, most: int, limit: int) -> list[Fold]:
        """Folds of the first `limit` runs, each of which learns from `most` runs or fewer."""
        n = min(self.u.shape[1], limit)
        count, judged = int(np.clip(math.ceil(n / max(n - most, 1)), 2, _FOLDS)), len(self.weights)
        # Stretches of a Sobol' sequence are even, where every fourth point is not.
        cuts = self.blocks[np.arange(1, count) * min(judged, n) // count]
        ends = np.unique(np.searchsorted(self.blocks, np.maximum(cuts, 1)))
        parts = np.split(np.arange(min(judged, n)), ends)
        return [(np.delete(np.arange(n), part)[:most], part) for part in parts]

    def unseen(self, fold: Fold, theirs: np.ndarray, final: np.ndarray) -> np.ndarray:
        """What the final structure would predict (k, m) for a fold's runs, had it not seen them.

        `theirs` and `final` (k, n) are the left-out predictions by the fold's structure and the
        final one. That has had more runs, and gains a part of what it does where both have.
        """
        seen, held = fold[0][fold[0] < len(self.weights)], fold[1]
        if self.related:  # a structure can then gain much by learning the groups by heart
            return theirs[:, held]

        def size(t: np.ndarray, rows: np.ndarray) -> float:
            return np.abs(t[:, rows] - self.t[:, rows]).mean() + 1e-300

        # A structure that explains nothing new has nothing to gain, however well it fits.
        explained = max(1 - size(theirs, held) / size(0 * self.t, held), 0.0)
        gain = (size(final, seen) / size(theirs, seen)) ** (_TRANSFER * explained**0.5)
        # Nor would it do better at runs for not having seen them.
        gain = max(gain, size(final, held) / size(theirs, held))
        return self.t[:, held] + (theirs[:, held] - self.t[:, held]) * gain

    def candidate(self, function: GaussianProcess | SparseChaos, t: np.ndarray) -> Candidate:
        """A fitted `function` with its unseen predictions `t` (k, m or more)."""
        t = t[:, : len(self.weights)]
        # The more exact a fit, the farther beyond the runs' range it is believed.
        error = np.median(np.abs(t - self.t[:, : t.shape[1]]), axis=1, keepdims=True)
        low, high = self.t.min(axis=1, keepdims=True), self.t.max(axis=1, keepdims=True)
        most = _MOST_LOG_MARGIN if self.link.sign else _MOST_MARGIN
        margin = (high - low) * np.clip(_MARGIN_ERROR / (error + 1e-15), _LEAST_MARGIN, most)
        link = dataclasses.replace(self.link, limits=np.array([low - margin, high + margin]))
        member = Member(self.coordinates, function, link)
        return Candidate(member, link(t), self.optimism, self._tails(function, link, t))

    def _tails(
        self, function: GaussianProcess | SparseChaos, link: Link, t: np.ndarray
    ) -> np.ndarray:
        """How far off a fit may be (k, probes) where it is less sure than at any held-out run."""
        if not self.probes.size:
            return np.zeros((len(t), 0))
        n = min(t.shape[1], _JUDGED)
        if isinstance(function, GaussianProcess):
            held = function.left_out_variance(self.u[:, :n], self.blocks)
            there, prior = function.variance(self.probes), 1 + function.covariance.ridge_variance
        else:
            (held, there), prior = chaos_variances(function, self.u, self.probes), np.inf
        squares = self.optimism * ((t - self.t[:, : t.shape[1]]) ** 2).mean(axis=1, keepdims=True)
        excess, span = np.maximum(there - held[:n].max(), 0.0), np.ptp(self.t, axis=1)[:, None]
        # Near its prior variance a process has fallen back to its level, however exact elsewhere.
        sizes = np.maximum(np.sqrt(squares * excess / held[:n].mean()), excess / prior * span)
        free = function(self.probes)
        kept = np.clip(free, *link.limits)
        low, high = self.t.min(axis=1, keepdims=True), self.t.max(axis=1, keepdims=True)
        sizes = np.minimum(sizes + np.abs(free - kept), np.maximum(kept - low, high - kept))
        return sizes * link.scale * (np.abs(link(free)) if link.sign else 1.0)
