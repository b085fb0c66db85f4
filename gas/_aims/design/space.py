"""The design variables as a unit box of *positions*, and their points with the uncertain inputs."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from gas._answers.rare import normal_points
from gas._base.text import listed
from gas._inputs.changes import old_scores
from gas._inputs.inputs import Inputs
from gas._inputs.marginals import Marginal
from gas._inputs.points import Points

MAX_VARIABLES = 40  # beyond this, the search of one round takes minutes
_MOST_COMBINATIONS = 24  # of discrete uncertain inputs: about as many runs as a check takes


def check_variables(inputs: Inputs, names: tuple[str, ...]) -> None:
    """Refuse `names` that are not inputs which the user is free to choose."""
    for name in names:
        if name not in inputs.names:
            raise ValueError(
                f"the design variable {name!r} is no input; the inputs are {listed(inputs.names)}"
            )
        j = inputs.names.index(name)
        marginal = inputs.marginals[j]
        if not inputs.free[j]:
            raise ValueError(f"the design variable {name!r} is {marginal}; give it a range")
        is_choice = marginal.levels and np.ptp(marginal.levels.shares) < 1e-12
        if not (is_choice or marginal.family == "uniform"):
            raise ValueError(
                f"the design variable {name!r} has a distribution, {marginal}, in place of a range "
                "(low, high) or a list of choices. For a tolerance, add its error as another input"
            )
        if inputs.correlation is not None and np.count_nonzero(inputs.correlation[j]) > 1:
            raise ValueError(f"the design variable {name!r} is chosen, so it cannot be correlated")


def _with_linear_score(marginal: Marginal) -> Marginal:
    """The same range, with a score that is linear in the value and so finite at the bounds."""
    middle = (marginal.low + marginal.high) / 2
    return replace(marginal, family="norm", loc=middle, scale=marginal.scale / 12**0.5)


def fitted_inputs(inputs: Inputs, names: tuple[str, ...]) -> Inputs:
    """The `inputs` as a fit takes them. A design often lies on a bound of the variables `names`."""
    if inputs.standard.bounded:
        return inputs
    marginals = (
        _with_linear_score(marginal) if name in names and not marginal.levels else marginal
        for name, marginal in zip(inputs.names, inputs.marginals, strict=True)
    )
    return replace(inputs, marginals=tuple(marginals))


class DesignSpace:
    """The p design variables at the positions `columns`, and the `uncertain` other inputs."""

    def __init__(self, inputs: Inputs, names: tuple[str, ...]) -> None:
        self.inputs = fitted_inputs(inputs, names)
        self.columns = np.array([inputs.names.index(name) for name in names])
        self.uncertain = np.setdiff1d(np.arange(inputs.d), self.columns)
        self.size = len(names)
        self.scores = max(len(self.uncertain), 1)  # a sampler needs one, even if nothing takes it
        self._low, self._high = inputs.support[:, self.columns]
        self._levels = {
            i: inputs.discrete[j] for i, j in enumerate(self.columns) if j in inputs.discrete
        }
        self.is_continuous = ~np.isin(np.arange(self.size), [*self._levels])
        self.is_word = np.isin(self.columns, [*inputs.words])
        self.steps = np.zeros(self.size)  # between the positions of neighbouring choices
        self.steps[[*self._levels]] = [1 / len(levels.values) for levels in self._levels.values()]

    def values(self, v: np.ndarray) -> np.ndarray:
        """The designs (m, p) in the user's units, at positions `v` (m, p)."""
        x = np.clip(self._low * (1 - v) + self._high * v, self._low, self._high)
        for i, levels in self._levels.items():
            count = len(levels.values)
            x[:, i] = levels.values[np.clip(v[:, i] * count, 0, count - 1).astype(int)]
        return x

    def positions(self, x: np.ndarray) -> np.ndarray:
        """The positions (m, p) of the designs in points `x` (m, d) of all inputs."""
        x = x[:, self.columns]
        v = (x - self._low) / (self._high - self._low)
        for i, levels in self._levels.items():
            v[:, i] = (levels.nearest(x[:, i]) + 0.5) / len(levels.values)
        return v

    def distances(self, x: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The root mean square (m,) of the offsets of points `x` (m, d) from a `design` (p,)."""
        offsets = self.positions(x) - design
        offsets[:, self.is_word] = np.abs(offsets[:, self.is_word]) > 1e-9
        return np.sqrt((offsets**2).mean(axis=1))

    @functools.cached_property
    def combinations(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The scores (m, ·) and chances (m,) of every case, if the uncertain inputs have few."""
        levels = [self.inputs.discrete.get(j) for j in self.uncertain.tolist()]
        counts = [len(one.values) if one else np.inf for one in levels]
        if np.prod(counts) > _MOST_COMBINATIONS or self.inputs.correlation is not None:
            return None
        known = [one for one in levels if one]
        scores = itertools.product(*(one.scores_at(0.5, bounded=False) for one in known))
        chances = itertools.product(*(one.shares for one in known))
        return np.array([*scores]), np.array([*chances]).prod(axis=1)

    def padded(self, u: np.ndarray) -> np.ndarray:
        """The scores (n, d) of all inputs, from those `u` of the uncertain ones."""
        scores = np.zeros((len(u), self.inputs.d))
        scores[:, self.uncertain] = u[:, : len(self.uncertain)]
        return scores

    def cases(self, u: np.ndarray) -> Points:
        """The uncertain inputs at independent normal scores `u`, with any design."""
        return normal_points(self.inputs, self.padded(u))

    def paired(self, v: np.ndarray, cases: Points) -> Points:
        """Each of n `cases` with its own design of `v` (n, p), or all with the one of (1, p)."""
        return self._placed(v, Points(*map(np.array, cases)), 1)

    def crossed(self, v: np.ndarray, cases: Points) -> Points:
        """All n `cases` at each of the designs `v` (m, p) in turn."""
        points = Points(*(np.tile(part, len(v)) for part in cases))
        return self._placed(v, points, cases.x.shape[1])

    def _placed(self, v: np.ndarray, points: Points, repeats: int) -> Points:
        for j, values in zip(self.columns, self.values(v).T, strict=True):
            points.x[j] = np.repeat(values, repeats)
            points.scores[j] = points.z[j] = np.repeat(old_scores(self.inputs, j, values), repeats)
        return points
