"""The directions that drive a model, and what follows from them without new runs."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gas._base import text as _format
from gas._base.checks import point_array, read_only, whole_number
from gas._base.frames import eigenpairs
from gas._base.sampling import draw_seed, substream
from gas._kernels.marginals import REACH
from gas._kernels.quotients import DIFFERENCES
from gas._model.conditional import given_active
from gas._model.inputs import Inputs
from gas._model.model import MAX_NUMBERS, Model, require_model
from gas._subspace.bootstrap import Bootstrap, bootstrap
from gas._subspace.quotients import MAX_KEPT, Quotients, spread, varies

_TITLES = {
    "gas": "Global active subspace",
    "gradient": "Active subspace from gradients",
    "refined": "Refined global active subspace",
    "samples": "Subspace from existing runs",
}


@dataclass(frozen=True, eq=False)
class Survey:
    """A sweep along the inputs' own axes, with the eigenpairs of its Ĉ.

    `design` is "shifted-sobol", "independent" or "gradient". `quotients` is None when Ĉ did not
    come from a sweep.
    """

    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    design: str
    quotients: Quotients | None
    outputs: tuple[str, ...] | None

    @classmethod
    def of(cls, quotients: Quotients, design: str, outputs: tuple[str, ...] | None) -> Self:
        matrix, b = quotients.matrix, None
        assert matrix is not None
        width = quotients.f0.size * quotients.counts.shape[1]
        if width < len(matrix) and (quotients.counts == len(quotients.f0)).all():
            b = _b_matrix(quotients)
        values, vectors = eigenpairs(matrix, b)
        return cls(read_only(values), read_only(vectors), design, quotients, outputs)


def _b_matrix(quotients: Quotients) -> np.ndarray | None:
    columns = quotients.columns()
    if columns is None:
        return None
    columns /= np.sqrt(len(quotients.f0) * quotients.counts.shape[1])
    return columns.reshape(len(columns), -1)


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    """An ordered frame of directions in the standard space, of which the first `dim` are active.

    Attributes
    ----------
    eigenvectors : ndarray (d, d)
        The directions, as columns. The largest entry of each is positive.
    gammas : ndarray (d,) or None
        Γ: the mean squared difference quotient along each direction.
    dim : int
        How many directions are active.
    method : {"gas", "gradient", "refined", "samples"}
        How it was found. A refined subspace has refined `eigenvectors` and `gammas`, but its
        eigenvalues, B matrix, scores and bootstrap are those of the sweep it began from.
    evaluations : int
        The model runs spent on it.
    """

    eigenvectors: np.ndarray
    gammas: np.ndarray | None
    dim: int
    method: str
    evaluations: int
    _inputs: Inputs
    _survey: Survey

    def __post_init__(self) -> None:
        read_only(self.eigenvectors)
        if self.gammas is not None:
            read_only(self.gammas)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues (d,) of Ĉ = BBᵀ, descending. For "samples", B holds gradients."""
        return self._survey.eigenvalues

    @property
    def basis(self) -> np.ndarray:
        """The active directions (d, dim)."""
        return self.eigenvectors[:, : self.dim]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the d inputs."""
        return self._inputs.names

    @functools.cached_property
    def b_matrix(self) -> np.ndarray | None:
        """B (d, m1·m2), with each base point's columns together; None past 2²² entries.

        With k outputs there are k columns in place of each. NaN marks a dropped run.
        """
        quotients = self._survey.quotients
        b = None if quotients is None else _b_matrix(quotients)
        return None if b is None else read_only(b)

    def transform(self, x: Any) -> np.ndarray:
        """The active coordinates (n, dim) of points `x` (n, d) in the user's units."""
        return self._inputs.to_standard(x) @ self.basis

    def inverse_transform(self, w: Any, *, n: int = 1, rng: Any = None) -> np.ndarray:
        """Draw inputs from their law, given their active coordinates.

        Parameters
        ----------
        w : array (m, dim)
            Active coordinates, as `transform` gives them.
        n : int
            How many points to draw for each row of `w`.
        rng : seed or Generator, optional

        Returns
        -------
        ndarray (m·n, d)
            Points in the user's units: the n for ``w[0]``, then those for ``w[1]``, and so on.

        Raises
        ------
        ValueError
            If no point of the support has one of the rows as its active coordinates.
        """
        inputs = self._inputs
        w = point_array("w", w, [f"w{i + 1}" for i in range(self.dim)])
        n = whole_number("n", n, 1, MAX_NUMBERS // (max(len(w), 1) * inputs.d))
        z = given_active(w, self.basis, n, inputs.box, substream(draw_seed(rng), "inverse"))
        far = (np.abs(inputs.scores(z)[inputs.maps.root >= 0]) > REACH).any(axis=0)
        if far.any():
            raise ValueError(
                f"no inputs can be drawn for the active coordinates {w[far.argmax() // n].tolist()}"
                f": they put an input over {REACH} standard deviations out"
            )
        return inputs.from_standard(z)

    def with_dim(self, k: int) -> "Subspace":
        """The same directions, with the first k active."""
        return dataclasses.replace(self, dim=whole_number("dim", k, 1, self._inputs.d))

    def activity_scores(self, dim: int | None = None) -> np.ndarray:
        """Each input's activity score (d,): Σ λⱼ uᵢⱼ² over the first `dim` directions.

        `dim` defaults to this subspace's. With correlated inputs, score i belongs to the
        independent coordinate that is closest to input i.
        """
        dim = self.dim if dim is None else whole_number("dim", dim, 1, self._inputs.d)
        return self._survey.eigenvectors[:, :dim] ** 2 @ self.eigenvalues[:dim]

    def total_indices(self) -> np.ndarray:
        """Each input's total Sobol' index (d,), or (d, k) with outputs, from the same runs.

        Raises
        ------
        ValueError
            Unless the subspace was found with ``design="independent"``.
        """
        quotients = self._survey.quotients
        if self._survey.design != "independent" or quotients is None:
            raise ValueError(
                "total indices need steps drawn independently of the base points; call "
                "global_active_subspace(model, design='independent') to get them"
            )
        squares = quotients.sums[:, DIFFERENCES].sum(axis=2) / quotients.counts.sum(axis=1)
        varying = varies(quotients.f0)
        if (~varying & (quotients.scales > 0) & squares.any(axis=1)).any():
            raise ValueError(
                f"the model had one value at all {len(quotients.f0):,} base points, so its "
                "variance is unknown; use a larger m1"
            )
        variance = spread(quotients.f0) ** 2 / (1 - 1 / max(len(quotients.f0), 2))
        indices = squares.T / np.where(varying, 2 * variance, np.inf)
        return indices if self._survey.outputs else indices[:, 0]

    def bootstrap(self, n: int = 200, *, rng: Any = None) -> Bootstrap:
        """Resample whole base points n times, with no new model runs.

        It treats them as independent, so it overstates the error of Sobol' base points. It
        measures sampling error only, not the bias that `refine` removes.

        Returns
        -------
        Bootstrap
            `eigenvalue_intervals` (d, 2) and `subspace_distances` for each dimension.
        """
        n = whole_number("n", n, 2, 100_000)
        quotients = self._survey.quotients
        if quotients is None:
            raise ValueError(
                "a subspace fitted to existing runs has no B matrix to resample; "
                "bootstrap needs gradients, or a model that can be run"
            )
        columns = quotients.columns()
        if columns is None:
            raise ValueError(
                f"bootstrap needs the B matrix, which is not kept past {MAX_KEPT:,} entries; "
                "use a smaller m1 or m2"
            )
        if len(quotients.f0) < 2:
            raise ValueError("bootstrap needs at least 2 base points; use a larger m1")
        columns *= np.sqrt(len(quotients.scales))  # outputs are summed, not averaged
        seed = substream(draw_seed(rng), "bootstrap")
        return bootstrap(columns, self._survey.eigenvectors, n, seed)

    def _direction_rows(self) -> list[tuple[str, str]]:
        rows = [
            (f"w{k + 1}", _format.direction(self.eigenvectors[:, k], self.names))
            for k in range(min(self.dim, 8))
        ]
        return rows if self.dim <= 8 else [*rows, ("...", "")]

    def __repr__(self) -> str:
        rows = self._direction_rows()
        for label, values in (("eigenvalues", self.eigenvalues), ("gammas", self.gammas)):
            if values is not None:
                text = "  ".join(f"{value:.3g}" for value in values[:8])
                rows.append((label, text + "  ..." * (len(values) > 8)))
        return (
            f"{_TITLES[self.method]}: dimension {self.dim} of {self._inputs.d}, in the "
            f"{self._inputs.space} space, from {self.evaluations:,} runs\n{_format.table(rows)}"
        )


def require_match(model: Any, subspace: Any) -> Model:
    """Refuse a subspace whose directions would mean something else for this model."""
    ours = require_model(model)._inputs
    if not isinstance(subspace, Subspace):
        raise TypeError(f"subspace must be a gas.Subspace; got {type(subspace).__name__}")
    if difference := ours.difference(subspace._inputs):
        raise ValueError(f"the model and the subspace have different inputs: {difference}")
    return model
