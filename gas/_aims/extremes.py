"""Aims at a minimum or a maximum, and the least and the greatest of any analysis's runs."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gas._aims.aim import Aim, Proposal, RunsSoFar
from gas._aims.extreme_search import ExtremeSearch
from gas._aims.search_region import SEARCHED_TAIL, SearchRegion
from gas._answers.analysis_record import AnalysisRecord
from gas._answers.tail import Tail
from gas._base.checks import read_only
from gas._base.errors import Diagnostic, subject_of
from gas._base.text import Rows, table
from gas._base.values import per_output

_STILL_IMPROVING = 0.05  # of the range of the values, if the last batch gains that
_SHOWN_OUTPUTS = 6
_SHOWN_INPUTS = 12


class ExtremeText(NamedTuple):
    """What is said of an `Extreme`."""

    kind: str
    rows: Rows
    doubts: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Extreme:
    """The run with the least or the greatest value.

    Attributes
    ----------
    value : float, or ndarray (k,) for k outputs
    x : ndarray (d,), or (d, k)
        The inputs of that run, in the user's units.
    """

    value: Any
    x: np.ndarray
    _record: ExtremeText

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return "\n".join(line[2:] for line in table(self._record.rows).splitlines())


class ExtremeAim(Aim):
    """The least value of `sign` times an output. Any result can be asked for it, aimed or not."""

    sign: ClassVar[int]
    needs_predictor = False
    wants_wide_sample = False

    def label(self, outputs: tuple[str, ...] | None) -> str:
        return f"{self.kind} of {outputs[self.output]}" if outputs else self.kind

    def propose(self, runs: RunsSoFar, role: str, size: int, seed: int) -> Proposal:
        search = ExtremeSearch(runs, self.output, self.sign, seed)
        return Proposal(search.learn(size), starts=(search.guide.start,))

    def conclude(self, runs: RunsSoFar, label: str) -> tuple[list[Tail], list[Diagnostic]]:
        if not runs.aimed:  # every point had been run already
            return [], []
        last = runs.aimed[-1].values
        others = [values[:, self.output] for values in runs.values if values is not last]
        y = self.sign * np.concatenate(others)
        gain = np.nanmin(y) - np.fmin.reduce(self.sign * last[:, self.output])
        if runs.noisy:
            text = "the model is noisy, so the best run owes some of its value to luck"
        elif gain > _STILL_IMPROVING * (np.nanmax(y) - np.nanmin(y)):
            text = f"the last round still gained {gain:.3g}, so more runs may well gain more"
        else:
            return [], []
        return [], [Diagnostic("aim_unsettled", f"{label}: {text}", _subject=self.kind)]

    def best_so_far(self, y: np.ndarray) -> np.ndarray:
        return self.sign * np.fmin.accumulate(self.sign * y)

    def rows(self, result: AnalysisRecord) -> Rows:
        if result.runs is None:
            return []
        inputs = result.subspace.inputs
        values, x = self.best_runs(result)
        shown = np.flatnonzero(inputs.free)
        place = ", ".join(inputs.setting(j, x[j, self.output], 5) for j in shown[:_SHOWN_INPUTS])
        if len(shown) > _SHOWN_INPUTS:
            place += f" and {len(shown) - _SHOWN_INPUTS:,} more"
        is_aimed = self in result.aims
        how = "the best run of a search" if is_aimed else "the best run; none was aimed"
        rows = [(self.label(result.subspace.outputs), f"{values[self.output]:.5g}  ({how})")]
        rows.append(("at", place))
        if is_aimed and not np.isfinite(inputs.support).all():
            ends = f"{SEARCHED_TAIL:.1%} and {1 - SEARCHED_TAIL:.1%}"
            rows.append(("searched", f"each unbounded input between its {ends} points"))
        if is_aimed and inputs.correlation is not None:
            rows.append(("searched", "where the correlated inputs can plausibly be together"))
        return rows

    def figures(self, result: AnalysisRecord) -> dict[str, Any]:
        if result.runs is None:
            return {}
        values, x = self.best_runs(result)
        return {
            "value": values[self.output],
            "x": result.subspace.inputs.with_words(x[:, self.output]),
        }

    @classmethod
    def _aimed_outputs(cls, result: AnalysisRecord) -> list[int]:
        return [aim.output for aim in result.aims if isinstance(aim, cls)]

    @classmethod
    def best_runs(cls, result: AnalysisRecord) -> tuple[np.ndarray, np.ndarray]:
        """The value (k,) and the inputs (d, k) of each output's best run.

        Runs that the user gave may lie outside the inputs' support, and any run outside the range
        of a search. Those do not count.
        """
        if result.runs is None:
            raise ValueError(
                f"{cls.kind} needs the runs, which this result is too large or too old to hold"
            )
        inputs = result.subspace.inputs
        x = result.runs.x
        y = result.runs.values
        is_possible = _within(x, *inputs.support) & ~result.runs.has_role("outside")
        scores = np.where(is_possible[:, None], cls.sign * y, np.nan)
        if aimed := cls._aimed_outputs(result):
            counts = SearchRegion(inputs).holds(x)
            if (counts & ~np.isnan(y[:, 0])).any():
                scores[np.ix_(~counts, np.array(aimed))] = np.nan
        rows = np.nanargmin(scores, axis=0)
        return y[rows, np.arange(len(rows))], x[rows].T

    @classmethod
    def found(cls, result: AnalysisRecord) -> Extreme:
        """The extreme of every output. Its printout begins with those that were aimed at."""
        values, x = cls.best_runs(result)
        outputs = result.subspace.outputs
        aimed = cls._aimed_outputs(result)
        order = sorted(range(len(values)), key=lambda i: i not in aimed)[:_SHOWN_OUTPUTS]
        rows = [row for i in order for row in cls(output=i).rows(result)]
        text = ExtremeText(cls.kind, rows, cls._doubts(result))
        return Extreme(
            per_output(read_only(values), outputs), per_output(read_only(x), outputs), text
        )

    @classmethod
    def _doubts(cls, result: AnalysisRecord) -> list[str]:
        if cls._aimed_outputs(result):
            return [note.message for note in result.diagnostics if subject_of(note) == cls.kind]
        return [
            f"no run was aimed at the {cls.kind}, so this is only the best of the runs, and the "
            "model may go far beyond it; search for it with "
            f"analyze(..., aim=gas.aim.{cls.kind}()) or --aim"
        ]


def _within(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.asarray(((low <= x) & (x <= high)).all(axis=1))


class Minimum(ExtremeAim):
    kind = "minimum"
    sign = 1


class Maximum(ExtremeAim):
    kind = "maximum"
    sign = -1
