"""`Runs`, the one record of what was run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gas._base.checks import read_only
from gas._base.text import plural
from gas._base.values import per_output
from gas._inputs.inputs import Inputs

MAX_KEPT_NUMBERS = 2**24  # a result keeps its runs if they hold no more numbers (128 MB)
# Files hold a role as its position here, so a new one must go last.
ROLES = (
    "unknown",
    "table",
    "given",
    "outside",
    "repeat",
    "survey",
    "refinement",
    "sample",
    "gamma",
    "wide",
    "aimed",
    "check",
    "final",
)
SWEEPS = ("survey", "refinement", "gamma")
_BY_RUN = ("x", "y", "role_numbers", "weights")


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """The points at which a model was run, its values there, and what each run was for.

    Attributes
    ----------
    x : ndarray (n, d)
        In the user's units. A word is its position among its input's words.
    y : ndarray (n,) or (n, k)
        NaN where a run failed.
    names, outputs : tuple of str, or None
        Of the columns of `x` and of `y`.
    roles : ndarray (n,) of str
        "sample" for a sample of the inputs; "survey", "refinement" or "gamma" for a sweep;
        "repeat" for a test of noise; "wide", "aimed" or "check" for an aim; "final" for a sample at
        a design; "given" or, if the inputs rule it out, "outside" for an earlier run; "table"; or
        "unknown".
    weights : ndarray (n,)
        Each run's relative weight in an average over the inputs, or 0 if it is no sample of them.
    """

    x: np.ndarray
    y: np.ndarray
    names: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None
    # Each of these three is (n,), and may be given as one number for all runs.
    role_numbers: Any = 0
    weights: Any = 0.0
    bases: Any = -1  # for a step of a sweep, the run from which it starts, and otherwise −1
    words: tuple[tuple[str, ...] | None, ...] | None = None  # of each input, if any has some

    def __post_init__(self) -> None:
        read_only(self.x)
        read_only(self.y)
        for name, kind in (("role_numbers", np.uint8), ("weights", float), ("bases", np.int32)):
            by_run = np.broadcast_to(np.asarray(getattr(self, name), kind), len(self.x))
            object.__setattr__(self, name, by_run)

    def named(self, inputs: Inputs, outputs: tuple[str, ...] | None) -> Self:
        """These runs as users get them: with names, and with no axis for one unnamed output."""
        words = tuple(marginal.words for marginal in inputs.marginals) if inputs.words else None
        y = per_output(self.values, outputs)
        return replace(self, y=y, names=inputs.names, outputs=outputs, words=words)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The runs of all `parts` in order, with the names of the first."""
        starts = np.cumsum([0, *map(len, parts)])
        bases = [
            np.where(part.bases < 0, -1, start + part.bases)
            for part, start in zip(parts, starts, strict=False)
        ]
        fields: Any = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_RUN
        }
        return replace(parts[0], bases=np.concatenate(bases), **fields)

    def part(self, rows: np.ndarray | slice) -> Self:
        """The runs at `rows`. A step whose base point is not among them stands alone."""
        kept = np.arange(len(self))[rows]
        positions = np.full(len(self) + 1, -1)  # the last entry is that of no base point
        positions[kept] = np.arange(len(kept))
        fields = {name: getattr(self, name)[rows] for name in _BY_RUN}
        return replace(self, bases=positions[self.bases[rows]], **fields)

    @property
    def values(self) -> np.ndarray:
        """`y` as (n, k), also for a single output."""
        return self.y if self.y.ndim > 1 else self.y[:, None]

    @property
    def ran(self) -> np.ndarray:
        """Whether each run (n,) succeeded."""
        return ~np.isnan(self.values[:, 0])

    @property
    def roles(self) -> np.ndarray:
        return np.array(ROLES)[self.role_numbers]

    def has_role(self, *roles: str) -> np.ndarray:
        """Whether each run (n,) has one of these `roles`."""
        return np.isin(self.role_numbers, [*map(ROLES.index, roles)])

    @property
    def groups(self) -> np.ndarray:
        """A label (n,) that the runs around one base point share. They are validated together."""
        return np.where(self.bases < 0, np.arange(len(self)), self.bases)

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"{plural(len(self), 'run')}: x {self.x.shape}, y {self.y.shape}"
