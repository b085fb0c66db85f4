"""The `Subspace` that users get, and everything that follows from it without new runs.

A `Survey` is the first sweep, along the inputs' axes, with the eigendecomposition Ĉ = ÛΛ̂Ûᵀ of the
paper. A `SubspaceRecord` adds the final frame, which is Û unless it was refined, with Γ and the
dimension. Its first `dim` columns are the paper's Û₁, and the active coordinates are w₁ = Û₁ᵀz.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gas._base.algebra.frames import eigenpairs, svd_eigenpairs, with_signs
from gas._base.algebra.reflections import Reflections, is_short
from gas._base.checks import point_array, read_only, whole_number
from gas._base.errors import warn
from gas._base.records import Wrapper, unwrap, wrap, wrapper_of
from gas._base.sampling import draw_seed, substream
from gas._base.text import direction, table
from gas._base.values import per_output, spread, varies
from gas._inputs.inputs import Inputs
from gas._kernels.marginals import MAX_SCORE
from gas._kernels.sweep.quotients import DIFFERENCES
from gas._model.execution.evaluation import Simulator
from gas._model.model import MAX_NUMBERS, stepwise_simulator
from gas._subspace.bootstrap import Bootstrap, bootstrap, unbounded
from gas._subspace.quotients import MAX_KEPT, Quotients

_COLUMNS_AT_ONCE = 256  # of a large frame, whose signs are set at a time
_SHOWN = 8  # directions and eigenvalues in a summary
_TITLES = {
    "gas": "Global active subspace",
    "gradient": "Active subspace from gradients",
    "refined": "Refined global active subspace",
    "samples": "Subspace from existing runs",
}


@dataclass(frozen=True, eq=False)
class Survey:
    """A sweep along the inputs' axes, with the eigenpairs of its Ĉ.

    `design` is "shifted-sobol", "independent" or "gradient". `quotients` is None when Ĉ did not
    come from a sweep. The `eigenvectors` may be a short frame.
    """

    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    design: str
    quotients: Quotients | None
    outputs: tuple[str, ...] | None
    # If a fit was swept in place of the model: roughly the part of the eigenvalues' sum that is in
    # its errors.
    missed: float = 0.0

    @property
    def scales(self) -> np.ndarray | None:
        """Each output's weight (k,) in B."""
        return None if self.quotients is None else self.quotients.scales

    @classmethod
    def of(cls, quotients: Quotients, design: str, outputs: tuple[str, ...] | None) -> Self:
        """Decompose the Ĉ of `quotients`, by the SVD of B if Ĉ is larger or was never formed."""
        matrix = quotients.matrix
        m1 = len(quotients.f0)
        narrow = quotients.f0.size * quotients.counts.shape[1] < len(quotients.counts)
        use_svd = matrix is None or (narrow and (quotients.counts == m1).all())
        if use_svd and (b := _b_matrix(quotients)) is not None:
            if matrix is None:  # each row is averaged over the runs that succeeded
                b = np.nan_to_num(b) / np.sqrt(np.maximum(quotients.counts, 1) / m1)
            values, vectors = svd_eigenpairs(b, short=matrix is None)
        else:
            assert matrix is not None
            values, vectors = eigenpairs(matrix)
        return cls(read_only(values), read_only(vectors), design, quotients, outputs)


def _b_matrix(quotients: Quotients) -> np.ndarray | None:
    """Return the paper's B̂, the quotients as columns over √(m1·m2), if they were kept."""
    if (columns := quotients.columns()) is None:
        return None
    columns /= np.sqrt(len(quotients.f0) * quotients.counts.shape[1])
    return columns.reshape(len(columns), -1)


@dataclass(frozen=True, eq=False)
class SubspaceRecord:
    """The internal form of a `Subspace`, which documents the public fields."""

    frame: np.ndarray  # (d, d), or only the leading columns if there are many inputs
    gammas: np.ndarray | None
    dim: int
    method: str
    evaluations: int
    inputs: Inputs
    survey: Survey
    # If the survey has one base point: the quotients (d, m, repeats) of the last sweep, turned to
    # the inputs' axes. They give the bootstrap further base points.
    later_columns: np.ndarray | None = None

    def __post_init__(self) -> None:
        read_only(self.frame)
        if self.gammas is not None:
            read_only(self.gammas)

    @property
    def outputs(self) -> tuple[str, ...] | None:
        return self.survey.outputs

    @property
    def basis(self) -> np.ndarray:
        return self.directions(self.dim)

    @functools.cached_property
    def eigenvectors(self) -> np.ndarray:
        return self.directions(self.inputs.d)

    def directions(self, count: int) -> np.ndarray:
        """Return the first `count` directions (d, count), extending the frame if it has fewer."""
        if count <= (stored := self.frame.shape[1]):
            return read_only(self.frame[:, :count])
        whole = Reflections(self.frame)
        order = np.argsort(~self.inputs.free[whole.places], kind="stable")  # fixed inputs last
        columns = whole.columns(order[:count])
        for start in range(stored, count, _COLUMNS_AT_ONCE):
            part = columns[:, start : start + _COLUMNS_AT_ONCE]
            part[:] = with_signs(part)
        columns[:, :stored] = self.frame
        return read_only(columns)


@wrapper_of(SubspaceRecord)
class Subspace(Wrapper[SubspaceRecord]):
    """An ordered frame of directions in the standard space, of which the first `dim` are active.

    Attributes
    ----------
    gammas : ndarray (d,) or None
        Γ: the mean squared difference quotient along each direction.
    dim : int
        How many directions are active.
    method : {"gas", "gradient", "refined", "samples"}
        How it was found. A refined subspace has refined `eigenvectors` and `gammas`, but its
        eigenvalues, B matrix, scores and bootstrap are those of the sweep it began from. `analyze`
        runs that sweep, and the one for Γ, on its predictor, unless its real runs know better.
    evaluations : int
        The model runs spent on it.
    """

    gammas: np.ndarray | None
    dim: int
    method: str
    evaluations: int

    @property
    def eigenvectors(self) -> np.ndarray:
        """The directions (d, d), as columns. The largest entry of each is positive."""
        return self._record.eigenvectors

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues (d,) of Ĉ = BBᵀ, descending. For "samples", B holds gradients."""
        return self._record.survey.eigenvalues

    @property
    def basis(self) -> np.ndarray:
        """The active directions (d, dim)."""
        return self._record.basis

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the d inputs."""
        return self._record.inputs.names

    @functools.cached_property
    def b_matrix(self) -> np.ndarray | None:
        """B (d, m1·m2), with each base point's columns together; None past 2²² entries.

        With k outputs there are k columns in place of each; past 64, `analyze` keeps up to 32
        principal components of them. NaN marks a dropped run.
        """
        quotients = self._record.survey.quotients
        b = None if quotients is None else _b_matrix(quotients)
        return None if b is None else read_only(b)

    def transform(self, x: Any) -> np.ndarray:
        """The active coordinates (n, dim) of points `x` (n, d) in the user's units."""
        return active_coordinates(self._record, x, None)

    def inverse_transform(self, w: Any, *, n: int = 1, rng: Any = None) -> np.ndarray:
        """Draw inputs from their distribution, given their active coordinates.

        A discrete input takes the level at its drawn coordinate, so `transform` then gives `w` back
        only roughly.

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
        inputs = self._record.inputs
        w = point_array("w", w, [f"w{i + 1}" for i in range(self.dim)])
        n = whole_number("n", n, 1, MAX_NUMBERS // (max(len(w), 1) * inputs.d))
        z = inputs.standard.given_active(w, self.basis, n, substream(draw_seed(rng), "inverse"))
        far = (np.abs(inputs.scores(z)[inputs.maps.root >= 0]) > MAX_SCORE).any(axis=0)
        if far.any():
            raise ValueError(
                f"no inputs can be drawn for the active coordinates {w[far.argmax() // n].tolist()}"
                f": they put an input over {MAX_SCORE} standard deviations out"
            )
        return inputs.from_standard(z)

    def with_dim(self, k: int) -> "Subspace":
        """The same directions, with the first k active."""
        dim = whole_number("dim", k, 1, self._record.inputs.d)
        return wrap(dataclasses.replace(self._record, dim=dim))

    def activity_scores(self, dim: int | None = None) -> np.ndarray:
        """Each input's activity score (d,): Σ λⱼ uᵢⱼ² over the first `dim` directions.

        `dim` defaults to this subspace's. With correlated inputs, score i belongs to the
        independent coordinate that is closest to input i.

        References
        ----------
        Constantine and Diaz, arXiv:1510.04361; Yue and Ökten, arXiv:2505.00711.
        """
        dim = self.dim if dim is None else whole_number("dim", dim, 1, self._record.inputs.d)
        leading = self._record.survey.eigenvectors[:, :dim]
        return leading**2 @ self.eigenvalues[: leading.shape[1]]

    def total_indices(self) -> np.ndarray:
        """Each input's total Sobol' index (d,), or (d, k) with outputs, from the same runs.

        Raises
        ------
        ValueError
            Unless the subspace was found with ``design="independent"``.
        """
        quotients = self._record.survey.quotients
        if self._record.survey.design != "independent" or quotients is None:
            raise ValueError(
                "total indices need steps drawn independently of the base points. After analyze, "
                "use result.sobol_indices(); or call global_active_subspace(model, "
                "design='independent')"
            )
        # Jansen's estimator: half the mean squared difference, over the variance.
        squares = quotients.sums[:, DIFFERENCES].sum(axis=2) / quotients.counts.sum(axis=1)
        varying = varies(quotients.f0)
        if (~varying & (quotients.scales > 0) & squares.any(axis=1)).any():
            raise ValueError(
                f"the model had one value at all {len(quotients.f0):,} base points, so its "
                "variance is unknown; use a larger m1"
            )
        variance = spread(quotients.f0) ** 2 / (1 - 1 / max(len(quotients.f0), 2))
        indices = squares.T / np.where(varying, 2 * variance, np.inf)
        return per_output(indices, self._record.outputs)

    def bootstrap(self, n: int = 200, *, rng: Any = None) -> Bootstrap:
        """Resample whole base points n times, with no new model runs.

        The base points are treated as independent, which overstates the error of Sobol' points. It
        measures sampling error only, not the bias that `refine` removes. If a small budget of
        `analyze` left B with one base point, those of the sweep for Γ are resampled with it.

        Returns
        -------
        Bootstrap
            `eigenvalue_intervals` (d, 2) and `subspace_distances` for each dimension.
        """
        n = whole_number("n", n, 2, 100_000)
        if (quotients := self._record.survey.quotients) is None:
            raise ValueError(
                "a subspace fitted to existing runs has no B matrix to resample; "
                "bootstrap needs gradients, or a model that can be run"
            )
        if (columns := quotients.columns()) is None:
            raise ValueError(
                f"bootstrap needs the B matrix, which is not kept past {MAX_KEPT:,} entries; "
                "use a smaller m1 or m2"
            )
        frame = self._record.survey.eigenvectors
        if (later := self._record.later_columns) is not None:
            columns = np.concatenate([columns, later], axis=1)
            if is_short(frame):  # it must span the later columns too
                b = np.nan_to_num(columns).reshape(len(frame), -1)
                _, frame = svd_eigenpairs(b, short=True)
        if columns.shape[1] < 2 and self.method == "refined":  # as saved by release 0.2
            warn("B has one base point, so nothing bounds its error; use predictor.subspace")
            return unbounded(self.eigenvalues, n)
        if columns.shape[1] < 2:
            raise ValueError("bootstrap needs at least 2 base points; use a larger m1")
        columns *= np.sqrt(len(quotients.scales))  # outputs are summed, not averaged
        seed = substream(draw_seed(rng), "bootstrap")
        return bootstrap(columns, frame, n, seed, self._record.survey.missed)

    def __repr__(self) -> str:
        rows = direction_rows(self._record)
        for label, values in (("eigenvalues", self.eigenvalues), ("gammas", self.gammas)):
            if values is not None:
                text = "  ".join(f"{value:.3g}" for value in values[:_SHOWN])
                rows.append((label, f"{text}  ..." if len(values) > _SHOWN else text))
        fit = "the surrogate" if self.method == "refined" else "the predictor"
        runs = f"{self.evaluations:,} runs" if self.evaluations else fit
        return (
            f"{_TITLES[self.method]}: dimension {self.dim} of {self._record.inputs.d}, in the "
            f"{self._record.inputs.space} space, from {runs}\n{table(rows)}"
        )


def active_coordinates(subspace: SubspaceRecord, x: Any, lines: np.ndarray | None) -> np.ndarray:
    """Compute `Subspace.transform`. Errors cite the `lines` of a file, if given, and not rows."""
    inputs = subspace.inputs
    basis = subspace.basis
    x = inputs.checked(x, lines)
    w = np.empty((len(x), subspace.dim))
    for rows, z in inputs.standard_chunks(x, 1):
        w[rows] = z @ basis
    return w


def direction_rows(subspace: SubspaceRecord, kept: Any = True) -> list[tuple[str, str]]:
    """Return the first few active directions as a summary's rows, with the weights `kept`."""
    shown = enumerate((subspace.basis * kept).T[:_SHOWN], 1)
    rows = [(f"w{k}", direction(weights, subspace.inputs.names)) for k, weights in shown]
    return [*rows, ("...", "")] if subspace.dim > _SHOWN else rows


def unwrap_matching(model: Any, subspace: Any) -> tuple[Simulator, SubspaceRecord]:
    """Unwrap a user's model and subspace, after checking that they have the same inputs."""
    simulator = stepwise_simulator(model)
    if not isinstance(subspace, Subspace):
        raise TypeError(f"subspace must be a gas.Subspace; got {type(subspace).__name__}")
    record = unwrap(subspace)
    if difference := simulator.inputs.difference(record.inputs):
        raise ValueError(f"the model and the subspace have different inputs: {difference}")
    return simulator, record
