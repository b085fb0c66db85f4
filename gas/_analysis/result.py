"""The result of the whole job."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gas._analysis import archive
from gas._analysis.predictor import Predictor
from gas._base.checks import read_only
from gas._base.errors import Diagnostic, warn
from gas._base.frames import MAX_ACTIVE
from gas._base.text import percent, plural, table, with_error
from gas._fitting.estimate import Estimate
from gas._fitting.selection import WORTHWHILE
from gas._fitting.surrogate import Surrogate
from gas._subspace.subspace import Subspace, direction_rows, inputs_of, survey_of

MAX_KEPT_NUMBERS = 2**24  # runs times (inputs + outputs) in a result: 128 MB


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Points `x` (n, d) in the user's units, and values `y` (n,) or (n, k), NaN if a run failed."""

    x: np.ndarray
    y: np.ndarray

    def __post_init__(self) -> None:
        read_only(self.x), read_only(self.y)

    def __repr__(self) -> str:
        return f"{plural(len(self.x), 'run')}: x {self.x.shape}, y {self.y.shape}"


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What drives a model, cheap stand-ins for it, and its mean. Print it for a summary.

    Attributes
    ----------
    subspace : Subspace
    surrogate : Surrogate
        The polynomial on the active directions, which can be read, drawn and exported.
    predictor : Predictor or None
        The most accurate stand-in, in all inputs. None with ``predictor=False``, or from a file of
        format 1.
    mean : Estimate
        It is corrected by the model's own runs, so it holds even if the predictor is poor.
    evaluations : int
        The model runs spent, never above the budget.
    runs : Runs or None
        Every run in order, as `x` (n, d) and `y`. None if that is over 2²⁴ numbers, or if the
        result was loaded from a file of format 1.
    diagnostics : tuple of Diagnostic
        One for each warning that came with the result.
    """

    subspace: Subspace
    surrogate: Surrogate
    mean: Estimate
    evaluations: int
    # The held-out error (dimensions tried, k) at dimension 1, 2, ...
    _errors_by_dim: np.ndarray
    runs: Runs | None
    diagnostics: tuple[Diagnostic, ...]
    predictor: Predictor | None = None
    _dim_was_chosen: bool | None = None  # by the data; a file of format 1 does not say

    def plot(self) -> Any:
        """Draw the spectrum, the weights and the surrogate, and return the matplotlib figure."""
        from gas.plots._figure import overview

        return overview(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to one file, atomically. `gas.load` reads it without the model."""
        archive.save(self, path)

    def _further_directions(self) -> list[tuple[str, str]]:
        """What each direction that was tried and left out would explain, and why it was."""
        dim, rows = self.subspace.dim, []
        errors = np.minimum.accumulate(self._errors_by_dim[dim - 1 :])
        for k, gain in enumerate((errors[:-1] - errors[1:]).max(axis=1), dim + 1):
            text = f"{percent(gain)} more" if gain >= 1e-5 else "no more, as far as these runs show"
            if gain > WORTHWHILE and self._dim_was_chosen is not None:
                if not self._dim_was_chosen:
                    text += f", but dim={dim} was asked for"
                elif k > MAX_ACTIVE:
                    text += f", but at most {MAX_ACTIVE} are chosen unasked"
                elif (errors[0] - errors[k - dim]).max() < WORTHWHILE * (k - dim):
                    text += f", but w{dim + 1} to w{k} average under {percent(WORTHWHILE)}"
                else:
                    text += ", but so few runs cannot tell that from chance"
            rows.append((f"adding w{k}", f"would explain {text}"))
        return rows

    def __repr__(self) -> str:
        subspace, surrogate = self.subspace, self.surrogate
        outputs, rows = survey_of(subspace).outputs, direction_rows(subspace)
        errors = np.atleast_1d(surrogate.unexplained)
        beside = [""] * len(errors)
        if self.predictor is not None:
            shares = map(percent, np.atleast_1d(self.predictor.unexplained))
            beside = [f" by the surrogate, {share} by the predictor" for share in shares]
        lows, highs = np.atleast_1d(*self.mean.interval())
        means = map(with_error, *np.atleast_1d(self.mean.value, self.mean.standard_error))
        for i, text in zip(range(12), means, strict=False):
            of = f" of {outputs[i]}" if outputs else ""
            digits = max(sum(map(str.isdigit, text.split()[0].split("e")[0].lstrip("-0."))), 3)
            rows += [
                (f"mean{of}", f"{text}  (95%: {lows[i]:.{digits}g} to {highs[i]:.{digits}g})"),
                (f"unexplained{of}", f"{percent(errors[i])} of the variance{beside[i]}"),
            ]
        if len(errors) > 12:
            rows.append(("...", f"and {len(errors) - 12} more outputs"))
        rows.append(
            ("surrogate", f"{surrogate.pce.family.capitalize()}, degree {surrogate.pce.degree}")
        )
        rows += self._further_directions()
        lines = [
            f"{plural(subspace.dim, 'active direction')} in "
            f"{plural(len(subspace.names), 'input')} ({inputs_of(subspace).space} space), "
            f"from {self.evaluations:,} runs",
            table(rows),
        ]
        return "\n".join(lines + [f"Warning: {note}" for note in self.diagnostics])


def announced(result: Analysis) -> Analysis:
    """Issue the warnings of a result."""
    for found in result.diagnostics:
        warn(found.message)
    return result
