"""Changed marginals, as a map from the standard points of an analysis to points of the new inputs.

Each input keeps its normal score, and a changed input takes its new distribution's value at that
score. So the copula stays, and fixing an input does not move those that are correlated with it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from gas._base.text import listed
from gas._fitting.ensemble.coordinates import Points
from gas._kernels.marginals import MAX_SCORE
from gas._model.inputs.inputs import Inputs
from gas._model.inputs.marginals import Marginal, parse_marginal

_GRID = special.ndtri((np.arange(256) + 0.5) / 256)  # the scores at which a marginal is summed
_EDGE_SCORE = 3.0  # the score that a bound of an input is given: about that of the outermost run
_LEAST_WIDTH = 0.3  # in old deviations: runs this near a fixed value count as runs at it (tuned)


def _values(marginal: Marginal, scores: np.ndarray) -> np.ndarray:
    if marginal.levels:
        return marginal.levels.value(scores, bounded=False)
    return marginal.value(np.clip(scores, -MAX_SCORE, MAX_SCORE))


@dataclass(frozen=True, eq=False)
class Change:
    """New `marginals` for some of the `inputs`, by position."""

    inputs: Inputs
    marginals: dict[int, Marginal]

    @classmethod
    def of(cls, inputs: Inputs, changed: Any) -> Self:
        """Check the user's mapping from names to marginals."""
        if not inputs.declared:
            raise ValueError(
                "given needs the inputs' distributions, as in analyze_samples(x, y, inputs)"
            )
        if not isinstance(changed, Mapping):
            raise TypeError(
                f"give a mapping from input names to their new marginals; got {changed!r}"
            )
        marginals = {}
        for name, spec in changed.items():
            if name not in inputs.names:
                raise ValueError(f"{name!r} is no input; the inputs are {listed(inputs.names)}")
            new, old = parse_marginal(name, spec), inputs.marginals[j := inputs.names.index(name)]
            if old.levels and not (new.levels and old.levels.is_level(new.levels.values).all()):
                raise ValueError(
                    f"'{name}' was {old}, so the runs say nothing of other values; make a new study"
                )
            if not new.matches(old):
                marginals[j] = new
        return cls(inputs, marginals)

    @property
    def free(self) -> np.ndarray:
        """A mask (d,) of the inputs that still vary."""
        free = self.inputs.free.copy()
        free[[*self.marginals]] = [new.low < new.high for new in self.marginals.values()]
        return free

    def _normal(self, scores: np.ndarray) -> np.ndarray:
        """Normal scores from those of the standard space, which in the box are uniform."""
        return (
            special.ndtri(scores.clip(1e-16, 1 - 1e-16)) if self.inputs.standard.bounded else scores
        )

    def _old_scores(self, j: int, x: np.ndarray) -> np.ndarray:
        """The scores that the values `x` (n,) of input j have in the analysis."""
        old, bounded = self.inputs.marginals[j], self.inputs.standard.bounded
        if old.levels:
            return old.levels.standard(x, bounded)
        if bounded or old.table is None:
            return (x - old.loc) / old.scale
        # The score is infinite at a bound, although a point there is near the runs.
        inside = np.clip(x, old.low, old.high)
        ends = np.where(np.isfinite([old.low, old.high]), _EDGE_SCORE, MAX_SCORE) * [-1, 1]
        return np.clip(old.score(inside), *ends) + (x - inside) / _values(old, _GRID).std()

    def points(self, z: np.ndarray) -> Points:
        """The points of the new inputs that correspond to standard points `z` (n, d)."""
        inputs = self.inputs
        x, scores, before = (
            inputs.to_user(z).T,
            inputs.scores(inputs.at_level_medians(z)),
            inputs.scores(z),
        )
        for j, marginal in self.marginals.items():
            x[j] = _values(marginal, self._normal(before[j]))
            scores[j] = self._old_scores(j, x[j])
        return Points(
            x,
            scores,
            scores if inputs.inverse_root is None else inputs.inverse_root @ scores,
        )

    def nearness(self, z: np.ndarray) -> np.ndarray:
        """Rough weights (n,) that turn runs at `z` (n, d) into runs of the new inputs."""
        logs, scores = np.zeros(len(z)), self._normal(self.inputs.scores(z))
        for j, marginal in self.marginals.items():
            new = self._normal(self._old_scores(j, _values(marginal, _GRID)))
            width = np.hypot(new.std(), _LEAST_WIDTH)
            logs += (
                scores[j] ** 2 / (2 + 2 * _LEAST_WIDTH**2)
                - ((scores[j] - new.mean()) / width) ** 2 / 2
            )
        return np.exp(logs - logs.max())

    def __str__(self) -> str:
        changes = (
            f"{self.inputs.names[j]} is {new.in_words()}" for j, new in self.marginals.items()
        )
        return "; ".join(changes) or "nothing changes"
