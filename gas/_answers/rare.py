"""Sampling the inputs of a rare event, for a function that is cheap to evaluate.

Points are independent standard normals u (n, d). The event is ``margin(u) < 0``.

Subset simulation (Au and Beck 2001) moves a population into the event in stages, and so finds all
of its parts. Its own estimate of the probability is noisy. So a mixture of normal distributions is
fitted to the population, and Sobol' points from that mixture give a precise one, by importance
sampling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from gas._answers.event import LEAST_PROBABILITY
from gas._base.algebra.linear import squared_distances
from gas._base.sampling import draw_points, substream
from gas._inputs.inputs import Inputs
from gas._inputs.points import Points, points_of

Margin = Callable[[np.ndarray], np.ndarray]

# Each stage has so many points, of which this share survives. That is in Au and Beck's range.
POPULATION = 2048
_SURVIVORS = 0.2
# Each stage takes so many Markov steps, whose length is adapted to accept this share.
_MOVES = 6
_ACCEPTED = 0.4
_SMALLEST = LEAST_PROBABILITY / 1000  # the stages stop at this probability
_MAX_SCORE = 8.0  # just inside the quantile tables
# A mixture has at most so many components, and each needs so many points for each input.
_CLUSTERS = 8
_POINTS_PER_INPUT = 4
_LLOYD_STEPS = 8
# The range of a component's variances. Narrower ones give heavy-tailed weights (tuned).
_VARIANCES = (0.8, 1.5)
_DEFENSIVE = 0.1  # the share of the mixture that is only a wide normal, which bounds the weights


def standard_points(inputs: Inputs, u: np.ndarray) -> np.ndarray:
    """The points (n, d) of either standard space for independent normal scores `u` (n, d)."""
    u = np.clip(u, -_MAX_SCORE, _MAX_SCORE)
    return special.ndtr(u) if inputs.standard.bounded else u


def normal_points(inputs: Inputs, u: np.ndarray) -> Points:
    return points_of(inputs, standard_points(inputs, u))


def weighted_quantile(values: np.ndarray, weights: np.ndarray, sums: Any) -> np.ndarray:
    """The least of `values` (n,) up to which the `weights` add up to each of `sums`."""
    order = np.argsort(values, kind="stable")
    return values[order[np.searchsorted(np.cumsum(weights[order])[:-1], sums)]]


def widening(d: int) -> float:
    """A standard deviation at which a few dozen points in d inputs reach most tails (tuned)."""
    return 1 + 2 / d**0.5


def subset_simulation(
    margin: Margin, d: int, seed: int, share: float | None = None, size: int = POPULATION
) -> tuple[np.ndarray, float]:
    """Points (size, d) of the event, and 0; or those nearest to it, and their largest margin.

    With a `share`, the event is instead that share of the inputs with the lowest margins.
    """
    rng = np.random.default_rng(seed)
    values = margin(u := rng.standard_normal((size, d)))
    probability = 1.0
    step = 0.6
    last = np.inf
    while True:
        kept = float(np.clip((share or 0) / probability, _SURVIVORS, 1.0))
        limit = float(np.quantile(values, kept, method="lower"))
        if limit == values.max() > values.min():  # go on below a plateau
            limit = float(values[values < limit].max())
        arrived = limit < 0 if share is None else kept > _SURVIVORS
        limit = -np.finfo(float).tiny if arrived and share is None else limit
        inside = np.flatnonzero(values <= limit)
        probability *= len(inside) / len(u)
        u, values = (part[np.resize(rng.permutation(inside), len(u))] for part in (u, values))
        for _ in range(_MOVES):  # this proposal leaves the normal distribution unchanged
            new = (1 - step**2) ** 0.5 * u + step * rng.standard_normal(u.shape)
            accepted = (new_values := margin(new)) <= limit
            u[accepted], values[accepted] = new[accepted], new_values[accepted]
            step = min(step * np.exp(accepted.mean() - _ACCEPTED), 1.0)
        if arrived or limit >= last or probability < _SMALLEST:
            return u, limit
        last = limit


def clusters(u: np.ndarray, count: int) -> np.ndarray:
    """Whether each of up to `count` clusters holds each point of `u` (n, d), by k-means."""
    centres = u[:1]
    for _ in range(count - 1):  # start far apart, so that a small separate part gets a centre
        centres = np.vstack([centres, u[squared_distances(centres, u).min(axis=0).argmax()]])
    for _ in range(_LLOYD_STEPS):
        nearest = squared_distances(centres, u).argmin(axis=0)
        members = np.unique(nearest)[:, None] == nearest
        centres = (members / members.sum(axis=1, keepdims=True)) @ u
    return members


class Mixture(NamedTuple):
    """Normal distributions with `means` and diagonal `variances` (c, d), in `shares` (c,)."""

    means: np.ndarray
    variances: np.ndarray
    shares: np.ndarray

    @classmethod
    def around(cls, *populations: np.ndarray) -> Self:
        """The mixture that covers each of the `populations` (n, d) with an equal share."""
        n, d = populations[0].shape
        parts = [(np.zeros((1, d)), np.full((1, d), widening(d) ** 2), np.array([_DEFENSIVE]))]
        for u in populations:
            members = clusters(u, int(np.clip(n // (_POINTS_PER_INPUT * d) // 4, 2, _CLUSTERS)))
            sizes = members.sum(axis=1)
            means, squares = ((members / sizes[:, None]) @ part for part in (u, u**2))
            shares = (1 - _DEFENSIVE) / len(populations) * sizes / n
            parts.append((means, np.clip(squares - means**2, *_VARIANCES), shares))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def draw(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """About n points (m, d), and weights (m,) whose sum over a region is its probability."""
        counts = np.ceil(n * self.shares).astype(int)
        d = self.means.shape[1]
        seeds = (substream(seed, "component", i) for i in range(len(counts)))
        parts = zip(counts.tolist(), seeds, self.means, self.variances**0.5, strict=True)
        u = np.vstack([mean + sd * draw_points(m, d, s, normal=True) for m, s, mean, sd in parts])
        # The logarithm of each component's density over the standard normal one.
        precisions = 1 / self.variances
        logs = (self.means * precisions) @ u.T + ((1 - precisions) / 2) @ u.T**2
        offsets = (self.means**2 * precisions + np.log(self.variances)).sum(axis=1) / 2
        logs += (np.log(counts) - offsets)[:, None]
        largest = logs.max(axis=0)
        return u, np.exp(-largest) / np.exp(logs - largest).sum(axis=0)


def mean_scores(inputs: Inputs, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each input's mean normal score (d,) at the points `u` (n, d), or NaN if all weigh 0."""
    if not weights.any():
        return np.full(inputs.d, np.nan)
    scores = inputs.scores((weights[None] / weights.sum()) @ u)[:, 0]
    for j, gains in _word_gains(inputs, u, weights).items():
        scores[j] = gains.max()
    return scores * inputs.free


def typical_values(inputs: Inputs, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each input's median (d,) at the weighted points `u` (n, d), or the word that gains most."""
    x = normal_points(inputs, u).x
    typical = np.quantile(x, 0.5, axis=1, weights=weights + 1e-300, method="inverted_cdf")
    for j, gains in _word_gains(inputs, u, weights + 1e-300).items():
        typical[j] = gains.argmax()
    return typical


def _word_gains(inputs: Inputs, u: np.ndarray, weights: np.ndarray) -> dict[int, np.ndarray]:
    """By input, the mean normal score that each word's gain in probability amounts to.

    It is the mean score of those points, if that word had the input's highest scores.
    """
    gains = {}
    x = normal_points(inputs, u).x if inputs.words else u.T
    for j in np.intersect1d([*inputs.words], np.flatnonzero(inputs.free)).astype(int).tolist():
        before = inputs.discrete[j].shares
        after = np.bincount(x[j].astype(int), weights, len(before)) / weights.sum()
        density = np.exp(-(special.ndtri(before) ** 2) / 2) / (2 * np.pi) ** 0.5
        gains[j] = density * (after - before) / (before * (1 - before))
    return gains
