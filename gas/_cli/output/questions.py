"""The quantiles and probabilities that flags ask for."""

from typing import NamedTuple

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.answers import (
    MAX_ANSWERS,
    AnswerRecord,
    answer_rows,
    probabilities,
    quantiles,
)
from gas._analysis.answers.summary import Rows
from gas._analysis.result import answering
from gas._base.text import listed

_DOUBTS = 5  # that are given in full


class Asked(NamedTuple):
    """Each answer with its level, or with its side, limit and output's position."""

    quantiles: list[tuple[float, AnswerRecord]]
    probabilities: list[tuple[str, float, int, AnswerRecord]]

    @property
    def _answers(self) -> list[AnswerRecord]:
        return [entry[-1] for entry in self.quantiles] + [entry[-1] for entry in self.probabilities]

    @property
    def rows(self) -> Rows:
        return [row for one in self._answers for row in answer_rows(one, MAX_ANSWERS)]

    @property
    def doubts(self) -> list[str]:
        found = [doubt for one in self._answers for doubt in one.doubts]
        if (more := len(found) - _DOUBTS) < 2:
            return found
        return [*found[:_DOUBTS], f"{more:,} more answers are beyond what the runs can check"]


class Questions(NamedTuple):
    """Levels, and limits with the name of their output, which is empty for all outputs."""

    levels: list[float]
    above: list[tuple[str, float]]
    below: list[tuple[str, float]]

    def check(self, outputs: tuple[str, ...] | None) -> None:
        for name, _ in self.above + self.below:
            if name and name not in (outputs or ()):
                way = f"the outputs are {listed(outputs)}" if outputs else "give the number alone"
                raise ValueError(f"a limit is given for {name!r}, which is no output; {way}")

    def answered(self, result: AnalysisRecord) -> Asked:
        if not any(self):
            return Asked([], [])
        self.check(outputs := result.subspace.outputs)
        predictor, found = answering(result, "a quantile or a limit"), []
        for side, limits in (("above", self.above), ("below", self.below)):
            for name, limit in limits:
                low, high = (limit, None) if side == "above" else (None, limit)
                for i in [i for i, own in enumerate(outputs or ("",)) if name in ("", own)]:
                    found.append((side, limit, i, probabilities(predictor, outputs, low, high, i)))
        return Asked([(q, quantiles(predictor, outputs, q)) for q in self.levels], found)
