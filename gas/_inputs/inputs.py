"""A model's inputs, and the map between the user's units and a standard space.

The method works on standard points z, which are independent standard normals, or else uniform in
the unit box (see `spaces`). A standard point becomes a point x in the user's units in two steps:

1. Multiplying by the square root of the correlation matrix gives the *scores* (a Gaussian copula).
   Without correlation, and so always in the box, the scores are z itself.
2. Each input's marginal distribution maps its score to the value with the same quantile.

In the normal space this is the Nataf transformation. A fixed input is a discrete input with a
single level.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from gas._base.algebra.linear import symmetric_power
from gas._base.checks import point_array
from gas._base.errors import warn
from gas._base.regions import Columns
from gas._base.text import in_row
from gas._inputs.labels import by_name, column_labels
from gas._inputs.levels import Levels
from gas._inputs.marginals import Marginal
from gas._inputs.spaces import SPACES, Space
from gas._inputs.words import Words, with_positions
from gas._kernels.marginals import MAX_SCORE, ORDER, Maps, to_user

_CHUNK_NUMBERS = 2**21  # about how many numbers are converted at a time, to limit memory
# A message gives all digits of up to so many inputs, and names up to so many.
_EXACT_INPUTS = 6
_SHOWN_INPUTS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """Named marginals, their Gaussian copula, and the standard space they are mapped to."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    space: str
    correlation: np.ndarray | None = None
    groups: tuple[str, ...] | None = None  # the group of each input, from a SALib problem
    declared: bool = True  # False if the marginals only standardise the columns of a table

    @property
    def d(self) -> int:
        return len(self.names)

    @property
    def standard(self) -> Space:
        return SPACES[self.space]

    @functools.cached_property
    def discrete(self) -> dict[int, Levels]:
        """The levels of the discrete and the fixed inputs, by position."""
        return {j: m.levels for j, m in enumerate(self.marginals) if m.levels is not None}

    @functools.cached_property
    def words(self) -> dict[int, Words]:
        """The words of the inputs that have some, by position."""
        return {j: levels.words for j, levels in self.discrete.items() if levels.words}

    @functools.cached_property
    def _with_atoms(self) -> list[int]:
        return [j for j, marginal in enumerate(self.marginals) if marginal.has_atom]

    @property
    def columns(self) -> Columns:
        return Columns(self.names, self.words)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """A mask (d,) of the inputs that are not fixed."""
        return self.support[0] < self.support[1]

    @functools.cached_property
    def varying(self) -> "Inputs":
        """The inputs that are not fixed. Subspaces and surrogates are computed in these alone."""
        if (free := self.free).all():
            return self
        names = tuple(compress(self.names, free))
        marginals = tuple(compress(self.marginals, free))
        matrix = None if self.correlation is None else self.correlation[np.ix_(free, free)]
        return Inputs(names, marginals, self.space, matrix)

    def with_fixed(self, x: np.ndarray) -> np.ndarray:
        """Add the fixed inputs to points `x` of the `varying` ones, keeping the memory order."""
        if self.varying is self:
            return x
        full = np.empty_like(x, shape=(*x.shape[:-1], self.d))
        full[..., self.free], full[..., ~self.free] = x, self.support[0, ~self.free]
        return full

    @functools.cached_property
    def maps(self) -> Maps:
        """The marginals as flat arrays for the kernels. Discrete inputs keep their scores."""
        affine = np.array([[m.loc for m in self.marginals], [m.scale for m in self.marginals]])
        bounds = self.support.copy()
        bounds[:, list(self.discrete)] = [[-np.inf], [np.inf]]
        root = np.full(self.d, -1, np.int64)
        children = [np.zeros(0, np.int64)]
        pieces = [np.zeros((0, ORDER))]
        starts: dict[int, int] = {}  # each table's first node, so that inputs can share a table
        size = 0
        for column, marginal in enumerate(() if self.standard.bounded else self.marginals):
            table = marginal.table
            if table is None:
                continue
            if id(table) not in starts:
                starts[id(table)] = size
                children.append(np.where(table.child, table.child + size, 0))
                pieces.append(table.pieces)
                size += len(table.child)
            root[column] = starts[id(table)]
            # Keep values strictly inside the support, whose ends have infinite scores.
            if not marginal.has_atom:
                bounds[:, column] = np.nextafter(bounds[:, column], bounds[::-1, column])
        return Maps(affine, bounds, root, np.concatenate(children), np.vstack(pieces))

    @functools.cached_property
    def support(self) -> np.ndarray:
        """The lower and upper bounds (2, d) of the inputs."""
        return np.array([[m.low for m in self.marginals], [m.high for m in self.marginals]])

    @functools.cached_property
    def correlation_root(self) -> np.ndarray | None:
        """The symmetric square root R (d, d) of the correlation. The scores are ``z @ R``."""
        return None if self.correlation is None else symmetric_power(self.correlation, 0.5)

    @functools.cached_property
    def inverse_root(self) -> np.ndarray | None:
        """R⁻¹ (d, d), which takes scores back to standard points."""
        return None if self.correlation is None else symmetric_power(self.correlation, -0.5)

    def scores(self, z: np.ndarray) -> np.ndarray:
        """Give the correlated scores of standard points (n, d), as a new array (d, n)."""
        root = self.correlation_root
        return np.array(z.T, order="C") if root is None else root @ z.T

    def to_user(self, z: np.ndarray) -> np.ndarray:
        """Map valid standard points (n, d) to a new column-major array in the user's units."""
        values = self.scores(z)
        to_user(self.maps, values)
        return self.scores_to_levels(values).T

    def scores_to_levels(self, values: np.ndarray) -> np.ndarray:
        """Replace the scores of the discrete inputs among `values` (d, n) by their levels."""
        for j, levels in self.discrete.items():
            values[j] = levels.value(values[j], self.standard.bounded)
        return values

    def at_level_medians(self, z: np.ndarray) -> np.ndarray:
        """Move the discrete inputs of standard points `z` (n, d) to the medians of their levels.

        This equals ``to_standard(to_user(z))``, without converting the continuous inputs. An atom
        of one of those counts as a level.
        """
        if not (self.discrete or self._with_atoms):
            return z
        scores = self.scores_to_levels(self.scores(z))
        for j in self._with_atoms:
            scores[j] = self.marginals[j].at_atom_medians(scores[j])
        for j, levels in self.discrete.items():
            scores[j] = levels.standard(scores[j], self.standard.bounded)
        return scores.T if self.inverse_root is None else (self.inverse_root @ scores).T

    def _order_columns(self, x: Any, name: str) -> Any:
        """Put the columns of `x` in order if they are labelled, and add missing fixed inputs."""
        if self.varying is self or (labels := column_labels(x)) is None:
            return by_name(x, self.names, name)
        given = self.free | np.isin(self.names, [*map(str, labels)])
        values = np.atleast_2d(by_name(x, tuple(compress(self.names, given)), name))
        full = np.tile(self.support[0], (len(values), 1))
        full[:, given] = values
        return full

    def points(self, x: Any, name: str = "x") -> np.ndarray:
        """Read the user's points as finite (n, d), matching labelled columns by name."""
        x = with_positions(x, self.names, self.words)
        return point_array(name, self._order_columns(x, name), self.names)

    def describe_outside(
        self, x: np.ndarray, lines: Any = None, strictly: bool = False
    ) -> str | None:
        """Describe the first point of `x` (n, d) outside the support, or on its edge if `strictly`.

        Discrete inputs are not checked. `lines` are the points' line numbers in a file, if any.
        """
        low, high = self.support
        if not len(x) or ((x.min(axis=0) > low) & (x.max(axis=0) < high))[self.free].all():
            return None
        bad = (x <= low) | (x >= high) if strictly else (x < low) | (x > high)
        bad[:, list(self.discrete)] = False
        if not bad.any():
            return None
        row, column = np.argwhere(bad)[0]
        return (
            f"{bad.any(axis=1).sum():,} of {len(x):,} points lie "
            f"{'on the edge of or ' if strictly else ''}outside the support of the inputs: "
            f"{in_row(row, lines)}, '{self.names[column]}' is {x[row, column]:.15g}, and its "
            f"range is [{low[column]:.15g}, {high[column]:.15g}]"
        )

    def checked(self, x: Any, lines: np.ndarray | None = None) -> np.ndarray:
        """Read the user's points (n, d), and refuse any outside the support. The box only warns."""
        x = self.points(x)
        if problem := self.describe_outside(x, lines):
            if not self.standard.bounded:
                raise ValueError(problem)
            warn(f"{problem}; results there are extrapolated")
        for j, levels in self.discrete.items():
            if not (is_level := levels.is_level(x[:, j])).all():
                row = int(is_level.argmin())
                raise ValueError(
                    f"{in_row(row, lines)}, '{self.names[j]}' is {x[row, j]:.15g}, which is "
                    f"outside its support: it is {levels}"
                )
        return x

    def to_standard(self, x: Any) -> np.ndarray:
        """Map the user's points (n, d) to standard ones."""
        return self.standardize(self.checked(x))

    def standard_chunks(self, x: np.ndarray, width: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the `checked` points `x` (n, d), each with its standard points.

        The slices are sized so that the caller can also hold `width` numbers for each row.
        """
        step = max(_CHUNK_NUMBERS // max(self.d, width) // 2048 * 2048, 256)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            yield rows, self.standardize(x[rows])

    @functools.cached_property
    def _by_score_formula(self) -> tuple[np.ndarray, ...]:
        """The tabulated inputs that are uniform, those that are lognormal, their σ, and the rest.

        The two commonest families skip SciPy's distributions, which take 0.1 ms a call.
        """
        columns = np.flatnonzero(self.maps.root >= 0)
        families = np.array([str(self.marginals[j].family) for j in columns], str)
        uniform = families == "uniform"
        lognormal = families == "lognorm"
        sigmas = np.array([self.marginals[j].shapes[0] for j in columns[lognormal]])
        return columns[uniform], columns[lognormal], sigmas, columns[~uniform & ~lognormal]

    def standardize(self, x: np.ndarray) -> np.ndarray:
        """Map `checked` points (n, d) to their scores, and then undo the correlation."""
        loc, scale = self.maps.affine
        z = (x - loc) / scale
        for j, levels in self.discrete.items():
            z[:, j] = levels.standard(x[:, j], self.standard.bounded)
        uniform, lognormal, sigmas, others = self._by_score_formula
        if len(uniform):
            z[:, uniform] = _finite_scores(special.ndtri(z[:, uniform].clip(0.0, 1.0)))
        if len(lognormal):  # SciPy's function, unlike NumPy's, takes the logarithm of 0 quietly
            z[:, lognormal] = _finite_scores(special.xlogy(1.0, z[:, lognormal].clip(0.0)) / sigmas)
        for column in others:
            z[:, column] = self.marginals[column].score(x[:, column])
            if np.isnan(z[:, column]).any():
                raise ValueError(f"SciPy gave no probability for a value of '{self.names[column]}'")
        return z if self.inverse_root is None else (self.inverse_root @ z.T).T

    def from_standard(self, z: Any) -> np.ndarray:
        """Map standard points (n, d) to the user's units."""
        z = self.points(z, "z")
        if self.standard.bounded and ((z < -1e-12) | (z > 1 + 1e-12)).any():
            raise ValueError(
                f"in the uniform space z must lie in [0, 1]; got {z.min():g} to {z.max():g}"
            )
        x = self.to_user(z)
        # The quantile tables end at MAX_SCORE. Beyond that, ask SciPy.
        scores = self.scores(z)
        in_tail = np.abs(scores) > MAX_SCORE
        for column in np.flatnonzero(in_tail.any(axis=1) & (self.maps.root >= 0)):
            rows = in_tail[column]
            exact = self.marginals[column].tail_value(scores[column, rows])
            exact = np.where(np.isfinite(exact), exact, x[rows, column])
            x[rows, column] = np.clip(exact, *self.maps.bounds[:, column])
        return np.ascontiguousarray(x)

    def standard_gradients(self, z: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Convert `gradients` (n, d) in x to gradients in z, at `z` (n, d), by the chain rule."""
        slopes = np.tile(self.maps.affine[1], (len(z), 1))  # dx / dscore
        scores = self.scores(z)
        h = 1e-5  # the step of a central difference in the quantile table
        for column in np.flatnonzero(self.maps.root >= 0):
            table = self.marginals[column].table
            assert table is not None
            rise = table.value(scores[column] + h) - table.value(scores[column] - h)
            slopes[:, column] *= rise / (2 * h)
        for j, levels in self.discrete.items():
            slopes[:, j] = levels.slopes(scores[j], self.standard.bounded)
        root = self.correlation_root
        return gradients * slopes if root is None else (gradients * slopes) @ root

    def difference(self, other: "Inputs") -> str | None:
        """Say how `other` differs from these inputs, if it does."""
        if self.d != other.d:
            return f"{self.d} inputs against {other.d}"
        for i, (name, other_name) in enumerate(zip(self.names, other.names, strict=True)):
            if name != other_name:
                return f"input {i + 1} is '{name}' against '{other_name}'"
            if not self.marginals[i].matches(other.marginals[i]):
                return f"'{name}' is {self.marginals[i]} against {other.marginals[i]}"
        if self.space != other.space:
            return f"the {self.space} space against the {other.space} space"
        if self.correlation is None or other.correlation is None:
            same = self.correlation is other.correlation
        else:
            same = np.allclose(self.correlation, other.correlation, rtol=0, atol=1e-12)
        return None if same else "their correlation differs"

    def describe(self, x: np.ndarray) -> str:
        """Write one point (d,) by input name. A short one has the digits to run it again."""
        values = self.with_words(x)[:_SHOWN_INPUTS]
        texts = (
            repr(value) if self.d <= _EXACT_INPUTS or isinstance(value, str) else f"{value:.5g}"
            for value in values
        )
        more = f" and {self.d - len(values):,} more inputs" if self.d > len(values) else ""
        return ", ".join(map("{}={}".format, self.names, texts)) + more

    def setting(self, j: int, value: float, digits: int) -> str:
        """Write "name = value" for the input at position j."""
        return f"{self.names[j]} = {self.marginals[j].text(value, digits)}"

    def with_words(self, x: np.ndarray) -> list[float | str]:
        """One point (d,) as numbers and words."""
        values = x.tolist()
        for j in self.words:
            values[j] = self.discrete[j].text(values[j])
        return values


def _finite_scores(scores: np.ndarray) -> np.ndarray:
    """Give an end of the support, whose score is infinite, the furthest tabulated score."""
    return np.where(np.isinf(scores), np.copysign(MAX_SCORE, scores), scores)
