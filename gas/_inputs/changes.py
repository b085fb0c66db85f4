"""Other distributions of the inputs: new marginals, or a table of joint points.

Each is a map from standard points of the analysis to points of the new inputs. So the same points
and the same runs serve before and after a change, and much of their error cancels.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from gas._base.text import listed, plural
from gas._inputs.inputs import Inputs
from gas._inputs.labels import column_labels
from gas._inputs.levels import Levels
from gas._inputs.marginals import Marginal, parse_marginal
from gas._inputs.points import Points, points_of
from gas._inputs.words import unknown_word, word_positions
from gas._kernels.marginals import MAX_SCORE

_GRID = special.ndtri((np.arange(256) + 0.5) / 256)  # the scores at which a marginal is summed
_EDGE_SCORE = 3.0  # the score that a bound of an input is given: about that of the outermost run
_FARTHEST = 1e20  # a score beyond which a polynomial could overflow


def _values(marginal: Marginal, scores: np.ndarray) -> np.ndarray:
    if marginal.levels:
        return marginal.levels.value(scores, bounded=False)
    return marginal.value(np.clip(scores, -MAX_SCORE, MAX_SCORE))


def old_scores(inputs: Inputs, j: int, x: np.ndarray) -> np.ndarray:
    """The scores that the values `x` (n,) of input j have in the analysis, even out of range."""
    old = inputs.marginals[j]
    if old.levels:
        return old.levels.standard(x, inputs.standard.bounded)
    if inputs.standard.bounded or old.table is None:
        return (x - old.loc) / old.scale
    # The score is infinite at a bound, although a point there is near the runs.
    inside = np.clip(x, old.low, old.high)
    ends = np.where(np.isfinite([old.low, old.high]), _EDGE_SCORE, MAX_SCORE) * [-1, 1]
    return np.clip(old.score(inside), *ends) + (x - inside) / _values(old, _GRID).std()


def _uncorrelated(inputs: Inputs, scores: np.ndarray) -> np.ndarray:
    return scores if inputs.inverse_root is None else inputs.inverse_root @ scores


def extended_points(inputs: Inputs, x: np.ndarray) -> Points:
    """The `Points` at `x` (n, d), which may lie outside the support of the `inputs`."""
    scores = np.array([old_scores(inputs, j, values) for j, values in enumerate(x.T)])
    return Points(np.array(x.T), scores, _uncorrelated(inputs, scores))


def _check_levels(name: str, old: Marginal, values: np.ndarray | None) -> None:
    """Refuse new `values` that a discrete or fixed input never had. None stands for a continuum."""
    if old.levels and (values is None or not old.levels.is_level(values).all()):
        raise ValueError(
            f"'{name}' was {old}, so the runs say nothing of other values; make a new study"
        )


def _new_marginal(name: str, old: Marginal, spec: Any) -> Marginal:
    """Read a new marginal. Its words get the positions that they have in the `old` one."""
    spec = str(spec) if np.isscalar(spec) and str(spec) in (old.words or ()) else spec
    new = parse_marginal(name, [spec] if isinstance(spec, str) else spec)
    if not (new.levels and (new.words or old.words)):
        return new
    if not old.words:
        raise ValueError(f"'{name}' takes numbers, not words; got {spec!r}")
    values = word_positions(new.words, old.words) if new.words else new.levels.values
    if new.words and np.isnan(values).any():
        raise ValueError(unknown_word(name, new.words[np.isnan(values).argmax()], old.words))
    order = np.argsort(values)
    levels = Levels(values[order], new.levels.shares[order], words=old.words)
    return replace(new, low=levels.values[0], high=levels.values[-1], levels=levels)


def _check_distance(name: str, scores: np.ndarray) -> None:
    if np.abs(scores).max() > _FARTHEST:
        raise ValueError(f"the new values of '{name}' lie absurdly far from the old; check units")


def normal_scores(inputs: Inputs, scores: np.ndarray) -> np.ndarray:
    """Normal scores from those of the standard space, which in the box are uniform."""
    if inputs.standard.bounded:
        return special.ndtri(scores.clip(1e-16, 1 - 1e-16))
    return scores


@dataclass(frozen=True, eq=False)
class NewMarginals:
    """New `marginals` for some of the `inputs`, by position.

    Each input keeps its normal score, and a changed input takes its new distribution's value at
    that score. So the copula stays, and fixing an input does not move those correlated with it.
    """

    inputs: Inputs
    marginals: dict[int, Marginal]
    decoupled: Inputs | None = None  # the inputs with fewer correlations, if `z` belongs to those
    kept: tuple[int, ...] = ()  # of the `marginals`, those that are no change: a design's

    @classmethod
    def of(
        cls, inputs: Inputs, changed: Mapping[str, Any], base: Mapping[int, Marginal] = {}
    ) -> Self:
        """Read the `changed` marginals, which replace those of the `inputs` or of a `base`."""
        marginals = {}
        for name, spec in changed.items():
            if name not in inputs.names:
                raise ValueError(f"{name!r} is no input; the inputs are {listed(inputs.names)}")
            j = inputs.names.index(name)
            new = _new_marginal(name, inputs.marginals[j], spec)
            _check_levels(name, inputs.marginals[j], new.levels.values if new.levels else None)
            _check_distance(name, old_scores(inputs, j, _values(new, _GRID)))
            if not new.matches(base.get(j, inputs.marginals[j])):
                marginals[j] = new
        return cls(inputs, {**base, **marginals}, kept=(*base.keys() - marginals.keys(),))

    @property
    def free(self) -> np.ndarray:
        """A mask (d,) of the inputs that still vary."""
        free = self.inputs.free.copy()
        free[[*self.marginals]] = [new.low < new.high for new in self.marginals.values()]
        return free

    @property
    def drawn_from(self) -> Inputs:
        """The inputs whose standard points `points` takes."""
        return self.decoupled or self.inputs

    def without_fixed_correlations(self) -> Self:
        """The same distribution, in which the score of a fixed input tells nothing of others."""
        if self.inputs.correlation is None:
            return self
        kept = np.outer(self.free, self.free) | np.eye(self.inputs.d, dtype=bool)
        decoupled = replace(self.inputs, correlation=self.inputs.correlation * kept)
        return replace(self, decoupled=decoupled)

    def points(self, z: np.ndarray) -> Points:
        """The points of the new inputs that correspond to standard points `z` (n, d)."""
        old = points_of(self.drawn_from, z)
        if not self.marginals:
            return old
        x = old.x.copy()
        scores = old.scores.copy()
        latent = self.drawn_from.scores(z)  # which also vary within a level
        for j, marginal in self.marginals.items():
            x[j] = _values(marginal, normal_scores(self.inputs, latent[j]))
            scores[j] = old_scores(self.inputs, j, x[j])
        return Points(x, scores, _uncorrelated(self.inputs, scores))

    def moved(self, z: np.ndarray, weights: np.ndarray, seed: int) -> tuple[Points, np.ndarray]:
        """A weighted sample of the new inputs, from one of the old at standard points `z`."""
        return self.points(z), weights

    def __str__(self) -> str:
        names = self.inputs.names
        changes = {j: new for j, new in self.marginals.items() if j not in self.kept}
        text = "; ".join(f"{names[j]} is {new.in_words()}" for j, new in changes.items())
        text = text or "nothing changes"
        if changes and self.inputs.correlation is not None:
            text += " (set, not observed: correlated inputs keep their own distributions)"
        return text


@dataclass(frozen=True, eq=False)
class JointPoints:
    """Equally likely `points` of all the inputs."""

    points: Points

    @classmethod
    def of(cls, inputs: Inputs, table: Any) -> Self:
        x = inputs.points(table, "inputs")
        if not x.size:
            raise ValueError("inputs has no rows; give at least one point")
        points = extended_points(inputs, x)
        for j, name in enumerate(inputs.names):
            _check_levels(name, inputs.marginals[j], points.x[j])
            _check_distance(name, points.scores[j])
        return cls(points)

    def moved(self, z: np.ndarray, weights: np.ndarray, seed: int) -> tuple[Points, np.ndarray]:
        """As many of the points as `z` has, in random order, and each about equally often."""
        order = np.random.default_rng(seed).permutation(self.points.x.shape[1])
        return self.points.part(np.resize(order, len(z))), np.full(len(z), 1 / len(z))

    def __str__(self) -> str:
        return f"the inputs follow {plural(self.points.x.shape[1], 'given point')}"


Change = NewMarginals | JointPoints


def _is_table(changed: Any, d: int) -> bool:
    """Whether `changed` is a table of points, and could not be meant as a range for each input."""
    if column_labels(changed) is not None:
        return True
    is_pair_for_each = isinstance(changed, list | tuple) and len(changed) == d == 2
    if is_pair_for_each and any(isinstance(row, tuple) for row in changed):
        return False
    return np.asarray(changed, object).ndim == 2


def read_change(base: NewMarginals, changed: Any) -> Change:
    """Check the user's mapping from names to marginals, or table of points."""
    inputs = base.inputs
    if not inputs.declared:
        raise ValueError(
            "given needs the inputs' distributions, as in analyze_samples(x, y, inputs)"
        )
    if isinstance(changed, Mapping):
        return NewMarginals.of(inputs, changed, base.marginals)
    if not _is_table(changed, inputs.d):
        raise TypeError(
            "give a mapping from input names to their new marginals, or an array of points "
            f"(n, {inputs.d}); got {changed!r}"
        )
    return JointPoints.of(inputs, changed)
