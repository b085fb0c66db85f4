"""The result of a whole analysis, as the package builds, passes and stores it.

Users get it wrapped as an `Analysis`, which is defined in `gas._study.result`.
"""

import functools
import numbers
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gas._answers.answers import Answers
from gas._answers.tail import Tail
from gas._base.errors import Diagnostic, Message, Option, warn
from gas._fitting.estimate import Estimate
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._fitting.predictor import PredictorRecord, can_answer
from gas._runs.runs import Runs
from gas._subspace.subspace import SubspaceRecord

if TYPE_CHECKING:
    from gas._aims.aim import Aim


@dataclass(frozen=True, eq=False)
class AnalysisRecord:
    """The internal form of an `Analysis`, which documents the public fields."""

    subspace: SubspaceRecord
    surrogate: SurrogateRecord
    mean: Estimate
    evaluations: int
    errors_by_dim: np.ndarray  # (dimensions tried, k): the held-out error at dimension 1, 2, ...
    runs: Runs | None
    diagnostics: tuple[Diagnostic, ...]
    predictor: PredictorRecord | None = None
    dim_was_chosen: bool | None = None  # False if the user set it; None in a file of format 1
    rng: int | None = None  # the integer seed that repeats the analysis, if there is one
    aims: tuple["Aim", ...] = ()  # that runs were aimed at, the latest first
    tails: tuple[Tail, ...] = ()  # what their checks found

    @functools.cached_property
    def derived(self) -> dict[Any, Any]:
        """Costly things that were computed from this result, by what they were computed for."""
        return {}


def with_seed(result: AnalysisRecord, rng: Any) -> AnalysisRecord:
    """Record the user's `rng` in the result, if it is an integer seed."""
    return replace(result, rng=int(rng) if isinstance(rng, numbers.Integral) else None)


def issue_warnings(result: AnalysisRecord) -> AnalysisRecord:
    for diagnostic in result.diagnostics:
        warn(diagnostic.message)
    return result


def require_predictor(result: AnalysisRecord, what: str) -> PredictorRecord:
    """Return the predictor that the question `what` needs, or raise with advice on getting one."""
    if not can_answer(result.predictor):
        problem = (
            f"{what} needs a predictor, and this result was made with predictor=False or by an "
            "earlier release. To get one, "
        )
        call = "fit gas.analyze_samples(result.runs.x, result.runs.y, inputs), "
        refit = "" if result.runs is None else Option("analyze_samples", python=call)
        advice = "extend its study, or repeat the analysis"
        option = Option("predictor", python=" with predictor=True")
        raise ValueError(Message(problem, refit, advice, option))
    return result.predictor


def answers_of(result: AnalysisRecord, what: str) -> Answers:
    """Return the answers under the study's own inputs, or raise as `require_predictor` does."""
    answers = Answers(require_predictor(result, what), result.tails)
    return result.derived.setdefault("answers", answers)
