"""Testing whether the rows of a table are a sample of the declared inputs.

The test compares the first four Legendre moments of each input's quantile, and the products of the
first, with those of a uniform distribution (Neyman's smooth test). Rows that are only spread a
little wider along a direction or two become a sample by importance weights.

The runs of `analyze` can fail the test. Their sample is widened, and its short Sobol' sequences
correlate some pairs of inputs by more than chance. So they are recognised by their sweeps.
"""

import numpy as np
from scipy import special

from gas._base.algebra.frames import eigenpairs
from gas._base.algebra.linear import gram
from gas._base.sampling import widened_weights
from gas._base.text import quoted
from gas._base.values import scattered
from gas._inputs.inputs import Inputs
from gas._runs.tables.dataset import Dataset
from gas._runs.tables.related_rows import orthogonal_steps
from gas._runs.tables.screening import MIN_POINTS, first_members

_FALSE_ALARM = 1e-3  # the chance that a true sample of the inputs is called shifted
_STRICT = 0.03  # the level of the test that widened rows must pass, once they are narrowed
_PLANNED = 0.2  # standard deviations by which a planned sample's centre and spread may be off
# So many directions may be wider than the inputs, by a factor in this range.
_WIDENED_AXES = 2
_WIDTHS = (1.1, 1.5)


def _departure(inputs: Inputs, z: np.ndarray, false_alarm: float) -> tuple[float, str]:
    """How far independent points `z` (n, d) are from the inputs, and in what way. Or 0 and ""."""
    n, d = z.shape
    names = inputs.names
    unit = 2 * inputs.standard.cdf(z) - 1
    means = np.array(
        [np.sqrt(2 * p + 1) * special.eval_legendre(p, unit).mean(axis=0) for p in range(1, 5)]
    )
    alone = n * (means**2).sum(axis=0)
    pairs = n * np.triu(3 * gram(unit.T) / n, 1) ** 2
    count = d * (d - 1) // 2
    level = false_alarm / 3
    odd = np.flatnonzero(alone > special.chdtri(4, level / d) * (1 + 10 / n))
    if len(odd):
        verb = "is" if len(odd) == 1 else "are"
        cause = f"{quoted([names[j] for j in odd])} {verb} distributed otherwise"
    elif alone.sum() > special.chdtri(4 * d, level) * (1 + 5 / n):
        cause = "the columns are distributed otherwise"
    elif count and pairs.max() > special.chdtri(1, level / count) * (1 + 5 / n):
        i, j = np.unravel_index(pairs.argmax(), pairs.shape)
        cause = f"'{names[i]}' and '{names[j]}' are correlated"
    else:
        return 0.0, ""
    excess = max(alone.sum() - 4 * d, 0.0) + max(pairs.sum() - count, pairs.max())
    return float(np.sqrt(excess / n)), cause


def _spread_over_levels(inputs: Inputs, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move each discrete input of `z` (n, d) to a random score within its level."""
    scores = inputs.scores(z)
    x = inputs.to_user(z)
    space = inputs.standard
    for j, levels in inputs.discrete.items():
        step = levels.shares[levels.nearest(x[:, j])] * rng.uniform(-0.5, 0.5, len(z))
        scores[j] = space.cdf(scores[j]) + step
        scores[j] = scores[j] if space.bounded else special.ndtri(scores[j].clip(1e-15, 1 - 1e-15))
    return scores.T if inputs.inverse_root is None else (inputs.inverse_root @ scores).T


def _planned_sample(inputs: Inputs, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """If `analyze` planned the rows `z` (n, d) for these inputs: its sample, and its first axes.

    Its last sweep is then along rotated axes that are orthogonal in this standard space, which they
    would not be under other marginals or correlations. A common shift or scale is tested directly.
    """
    z = z[:, inputs.free]
    space = inputs.standard
    if z.shape[1] < 3 or not (links := orthogonal_steps(z)).size:
        return None
    last_base = links[0, links[1].argmax()]
    steps = (z[links[1, links[0] == last_base]] - z[last_base])[:_WIDENED_AXES].T
    sample = np.delete(z, links.ravel(), axis=0)
    if len(sample) < MIN_POINTS or np.count_nonzero(np.round(steps[:, 0], 9)) < 2:
        return None
    unit = (sample - space.centre) / space.variance**0.5
    if max((unit.mean(axis=0) ** 2).mean() ** 0.5, abs(np.median(unit.std(axis=0)) - 1)) > _PLANNED:
        return None
    axes = scattered(steps / np.sqrt((steps**2).sum(axis=0)), inputs.free)
    return scattered(sample, inputs.free, 1), axes


def _widths(z: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """How much wider than a standard normal the points `z` (n, d) are along the `axes` (d, r)."""
    widths = np.sqrt(((z @ axes) ** 2).mean(axis=0))
    return np.where(widths < _WIDTHS[0], 1.0, np.minimum(widths, _WIDTHS[1]))


def _absent_words(inputs: Inputs, z: np.ndarray) -> tuple[float, str]:
    """The same as `_departure`, for words that no point has although one or more should."""
    for j in inputs.words:
        levels = inputs.discrete[j]
        seen = levels.shares[np.unique(levels.nearest(inputs.to_user(z)[:, j]))].sum()
        if (1 - seen) * len(z) > 1:
            return float(np.sqrt(1 / seen - 1)), f"some words of '{inputs.names[j]}' are absent"
    return 0.0, ""


def sampling_weights(table: Dataset) -> tuple[np.ndarray, float]:
    """Weights (points,) that make the points a sample of the declared inputs, and any shift left.

    The shift is about the standard deviation of the ratio of the two densities, or else 0. If there
    is one, it is noted.
    """
    inputs = table.inputs
    points = table.mean_by_point(table.z)
    rng = np.random.default_rng(0)
    shuffled = rng.permutation(len(points))
    z = points[shuffled[first_members(table.group_of_point[shuffled])]]  # one of each group
    z = _spread_over_levels(inputs, z, rng)
    shift, cause = _departure(inputs, z, _FALSE_ALARM)
    if shift and (planned := _planned_sample(inputs, table.z)):
        z, axes = planned
        shift = 0.0
    elif shift:
        axes = eigenpairs(gram(z.T) / len(z))[1][:, :_WIDENED_AXES]
        narrowed = z + ((z @ axes) * (1 / _widths(z, axes) - 1)) @ axes.T
        shift *= inputs.standard.bounded or bool(_departure(inputs, narrowed, _STRICT)[0])
    if not shift and (absent := _absent_words(inputs, points))[0]:
        shift, cause = absent
    # A group of related points is one draw of the inputs, however many points it has.
    weights = 1 / np.bincount(table.group_of_point)[table.group_of_point]
    if cause and not shift and not inputs.standard.bounded:
        weights *= widened_weights(points @ axes, _widths(z, axes))
    if shift:
        table.notes.add(
            "other_distribution",
            f"the rows do not follow the declared inputs ({cause}), so the answers lean on the "
            "fit and have wider intervals, and unexplained holds only for points like these rows",
        )
    return weights / weights.mean(), shift
