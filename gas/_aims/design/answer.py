"""`Design`: the design that an analysis found, as users get it and as it is printed."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from gas._aims.design.finding import DesignFinding
from gas._answers.analysis_record import AnalysisRecord
from gas._answers.answer import Answer, AnswerRecord, answer_rows
from gas._answers.any_limit import Limits, any_label
from gas._answers.drivers import driver_rows
from gas._base import markup
from gas._base.errors import Diagnostic
from gas._base.records import Wrapper, wrap, wrapper_of
from gas._base.text import Rows, percent, table
from gas._base.values import scattered
from gas._fitting.quadrature import student
from gas._inputs.inputs import Inputs

_ACTIVE = 0.05  # a limit is active if its own risk is over this share of the allowed one
_DIGITS = 6  # of a variable, since a design that is rounded further may no longer pass


class Question(NamedTuple):
    """What a design was asked for. `cost` is the position of an output."""

    variables: tuple[str, ...]
    cost: int
    limits: Limits
    risk: float | None

    @classmethod
    def of(cls, aim: Any) -> Self:
        return cls(aim.variables, aim.output, aim.limits, aim.risk)

    def passes(self, finding: DesignFinding) -> bool:
        return finding.risk == 0 if self.risk is None else finding.interval(0.95)[1] <= self.risk

    def doubts(self, finding: DesignFinding) -> list[Diagnostic]:
        """Why the design does not pass, if it does not."""
        if self.passes(finding):
            return []
        if finding.counted:
            text = (
                "{1:,} of {0:,} runs at or near it failed or passed a limit, which the search did "
                "not foresee. A failed run counts as a failed design, so if runs fail by chance, "
                "mend that first; otherwise extend the study".format(*finding.counted)
            )
        elif finding.interval(0.95)[0] > (self.risk or 0.0):
            text = (
                "no design that is safe enough was found within the ranges, and this is the safest "
                "one. Widen the ranges, ease the limits or the risk, or search with more runs"
            )
        else:
            text = (
                "the checking runs could not show that it is safe enough, as the fit is too unsure "
                "near the limits. Extend the study with more runs"
            )
        return [Diagnostic("design_not_safe", f"design: {text}", _subject="design")]


def _normal_interval(value: float, error: float, level: float) -> tuple[float, float]:
    return value - student(level) * error, value + student(level) * error


@dataclass(frozen=True, eq=False)
class DesignRecord:
    """The internal form of a `Design`. In its `inputs`, the variables have their ranges."""

    x: dict[str, float | str]
    cost: AnswerRecord
    probability: AnswerRecord | None
    passes: bool
    question: Question
    finding: DesignFinding
    inputs: Inputs
    outputs: tuple[str, ...] | None

    @classmethod
    def of(cls, result: AnalysisRecord, question: Question, finding: DesignFinding) -> Self:
        predictor = result.predictor
        inputs = (predictor or result).subspace.inputs
        outputs = result.subspace.outputs
        x: dict[str, Any] = dict(zip(question.variables, finding.x.tolist(), strict=True))
        for name, value in x.items():
            marginal = inputs.marginals[inputs.names.index(name)]
            as_declared = int(value) if marginal.is_integer else value
            x[name] = marginal.text(value, 0) if marginal.words else as_declared

        mean = error = np.nan  # if no run at the design succeeded
        if predictor and predictor.design is not None:
            mean = float(np.ravel(result.mean.value)[question.cost])
            error = float(np.ravel(result.mean.standard_error)[question.cost])
        label = f"mean of {outputs[question.cost]}" if outputs else "mean"
        cost = AnswerRecord(mean, (label,), (partial(_normal_interval, mean, error),))

        probability = None
        if question.limits:
            tail = finding.tail
            label = any_label(question.limits, outputs)
            probability = AnswerRecord(
                finding.risk,
                (f"{label[:-1]} or a failed run)" if finding.failed[0] else label,),
                (finding.interval,),
                drivers=(partial(scattered, tail.drivers, inputs.free),) if tail else (),
                remarks=(*driver_rows(tail, inputs.varying),) if tail else (),
            )
        passes = question.passes(finding)
        return cls(x, cost, probability, passes, question, finding, inputs, outputs)

    @property
    def active_limits(self) -> dict[str, float]:
        """Each active limit's share of the risk, the largest first. A certain limit has none."""
        labels = [any_label((limit,), self.outputs)[2:-1] for limit in self.question.limits]
        labels.append("a failed run")
        risks = self.finding.risks
        shares = risks * ~self.finding.is_wall
        is_active = risks > _ACTIVE * max(self.question.risk or 0.0, shares.sum())
        order = np.argsort(-shares, kind="stable")
        return {labels[i]: float(shares[i] / (shares.sum() or 1.0)) for i in order if is_active[i]}

    @property
    def active_bounds(self) -> dict[str, str]:
        """The variables that are at an end of their range, and which end."""
        bounds = {}
        for name, value in zip(self.x, self.finding.x, strict=True):
            marginal = self.inputs.marginals[self.inputs.names.index(name)]
            if not marginal.words and value in (marginal.low, marginal.high):
                bounds[name] = "lowest" if value == marginal.low else "highest"
        return bounds

    def rows(self) -> Rows:
        columns = map(self.inputs.names.index, self.x)
        settings = map(partial(self.inputs.setting, digits=_DIGITS), columns, self.finding.x)
        ((name, cost),) = answer_rows(self.cost, 1)
        rows = [("design", ", ".join(settings)), ("its cost", f"{cost}, the {name}")]
        if self.probability:
            risk, *drivers = answer_rows(self.probability, 1)
            verdict = "yes" if self.passes else "NO"
            shares = [
                f"{name} ({percent(share)} of the risk)" if share else name
                for name, share in self.active_limits.items()
            ]
            rows += [risk, ("passes", f"{verdict}; the allowed risk is {self.question.risk:g}")]
            rows += [("active limits", ", ".join(shares) or "none"), *drivers]
        ends = [f"{name} at its {end}" for name, end in self.active_bounds.items()]
        rows.append(("active bounds", ", ".join(ends) or "none"))
        if self.finding.failed[0]:
            rows.append(
                ("failed runs", "{:,}, of which {:,} at the design".format(*self.finding.failed))
            )
        return rows

    def figures(self) -> dict[str, Any]:
        """The same in JSON's types."""

        def estimate(answer: AnswerRecord) -> dict[str, Any]:
            value, *ends = (n if n == n else None for n in (answer.value, *wrap(answer).interval()))
            return {"value": value, "interval": ends}

        drivers = wrap(self.probability).drivers if self.probability else None
        return {
            "x": self.x,
            "cost": estimate(self.cost),
            "probability": self.probability and estimate(self.probability),
            "passes": self.passes,
            "active_limits": self.active_limits,
            "active_bounds": self.active_bounds,
            "drivers": drivers,
            "prices": self.finding.prices,
        }


@wrapper_of(DesignRecord)
class Design(Wrapper[DesignRecord]):
    """The cheapest design that was found to be safe enough, or else the safest.

    Attributes
    ----------
    x : dict
        The value of each variable. A named choice is its word.
    cost : Answer
        The mean of the minimised output there.
    probability : Answer or None
        The chance there that any limit is passed, or that a run fails. None if there are no limits.
    passes : bool
        Whether the 95% interval of that chance ends at or below the allowed risk. With no limits,
        whether every run at the design succeeded.
    """

    x: dict[str, float | str]
    cost: Answer
    probability: Answer | None
    passes: bool

    def _warnings(self) -> list[str]:
        return [*map(str, self._record.question.doubts(self._record.finding))]

    def __repr__(self) -> str:
        lines = [line[2:] for line in table(self._record.rows()).splitlines()]
        return "\n".join(lines + [f"Warning: {text}" for text in self._warnings()])

    def _repr_html_(self) -> str:
        return markup.block(markup.table(self._record.rows()) + markup.warnings(self._warnings()))
