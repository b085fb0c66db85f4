"""The aim at a design, and how its runs are divided.

Batches of **aimed** runs learn near the best design so far. A **check** then measures its risk, and
if that is too high, a second one tries a safer design. The rest are the **final** sample of the
uncertain inputs at the design, from which the result describes the model there.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gas._aims.aim import BATCHES, Aim, AimedRound, Proposal, RunsSoFar, batch_size, output_position
from gas._aims.any_limit import AnyLimit, limit_arguments
from gas._aims.design.answer import DesignRecord, Question
from gas._aims.design.finding import DesignFinding, checked_tail, find, worst_excesses
from gas._aims.design.guides import Guides
from gas._aims.design.optimiser import Optimiser
from gas._aims.design.search import DesignSearch
from gas._aims.design.space import MAX_VARIABLES, DesignSpace, check_variables
from gas._answers.analysis_record import AnalysisRecord
from gas._answers.answer import AnswerRecord
from gas._answers.any_limit import Limit, Limits
from gas._answers.tail import Tail
from gas._base.errors import Diagnostic
from gas._base.sampling import draw_points, substream
from gas._base.text import Rows
from gas._inputs.inputs import Inputs

# A check and the final sample get these shares of the aimed runs, and at least so many (tuned).
_CHECK_SHARE = 0.14
_FINAL_SHARE = 0.08
_LEAST_CHECK = 8
_LEAST_FINAL = 12
_RUNS_FOR_TWO_CHECKS = 80
_LEAST_SEARCH = 20  # runs, without which a finished search does not begin again
_EXACT_TRIES = 3  # designs that may be checked, if the few cases of each are all run
# The error that a design leaves room for, over that which the guides expect of its check. They
# expect too much, so the first check is bold. One that follows a failure is not (tuned).
_ROOM = (0.75, 2.2)
_FAILURE_RISK = 0.01  # that the search allows for a failed run, if there are no limits


@dataclass(frozen=True, repr=False)
class DesignAim(Aim):
    """The `variables` with the least mean `output`, whose chance of any limit is at most `risk`."""

    variables: tuple[str, ...]
    limits: Limits
    risk: float | None
    finding: DesignFinding | None = field(default=None, compare=False)  # once concluded

    kind = "design"
    needs_predictor = True
    wants_wide_sample = False

    def __post_init__(self) -> None:  # a file gives lists
        object.__setattr__(self, "variables", tuple(self.variables))
        object.__setattr__(self, "limits", tuple(Limit(*limit) for limit in self.limits))

    def checked(self, outputs: tuple[str, ...] | None) -> Self:
        if len(outputs or ()) > 1 and any(limit.output is None for limit in self.limits):
            raise ValueError("with several outputs, each limit must name its own, as {'stress': 2}")
        limits = AnyLimit(self.limits).checked(outputs).limits
        for upper, lower in itertools.pairwise(limits):
            if upper.output == lower.output and upper.value <= lower.value:
                raise ValueError(
                    f"every value is above {upper.value:g} or below {lower.value:g}. Those are the "
                    "values that fail, so above must be the larger limit"
                )
        return replace(self, output=output_position(self.output, outputs), limits=limits)

    def check_study(self, inputs: Inputs, runs: int) -> None:
        if len(self.variables) > MAX_VARIABLES:
            raise ValueError(
                f"a design allows at most {MAX_VARIABLES} variables; got {len(self.variables):,}"
            )
        check_variables(inputs, self.variables)

    def needs_noise_test(self, inputs: Inputs) -> bool:
        return DesignSpace(inputs, self.variables).combinations is not None

    def check_next(self, aim: Aim) -> None:
        if not isinstance(aim, DesignAim):
            raise ValueError(
                "this study is of a design, and another question would take its variables to be "
                "uncertain. Fix them at design().x in a new analysis, and give it runs=result.runs"
            )

    def selected(self, renumbered: dict[int, int]) -> None:
        return None

    def stored(self) -> dict[str, Any]:
        question = {"variables": self.variables, "limits": self.limits, "risk": self.risk}
        return super().stored() | question | {"finding": self.finding}

    def described(self, outputs: tuple[str, ...] | None) -> dict[str, Any]:
        limits = AnyLimit(self.limits).described(outputs)["limits"]
        cost = outputs and outputs[self.output]
        return {"kind": self.kind, "output": cost, "limits": limits, "risk": self.risk}

    def label(self, outputs: tuple[str, ...] | None) -> str:
        return "design"

    @property
    def _allowed(self) -> float:
        return self.risk or _FAILURE_RISK

    def _all_cases(self, runs: RunsSoFar) -> tuple[np.ndarray, np.ndarray] | None:
        """The `DesignSpace.combinations`, if running each of them once gives the exact risk."""
        space = DesignSpace(runs.inputs, self.variables)
        return space.combinations if runs.noisy is False else None

    def _exact_rounds(
        self, runs: RunsSoFar, left: int, chances: np.ndarray
    ) -> list[tuple[str, int]]:
        """The `next_rounds`, if a final round of all cases takes the place of a check."""
        count = len(chances)
        rounds = runs.since("final")
        if runs.aimed and not rounds:  # a design has just been checked
            risk = chances @ (worst_excesses(self.limits, runs.aimed[-1].values) > 0)
            tries = sum(one.role == "final" for one in runs.aimed[-_EXACT_TRIES:])
            if risk > self._allowed and tries < _EXACT_TRIES and left >= count:
                return [("final", count)]
            if left < _LEAST_SEARCH + _EXACT_TRIES * count:
                return []
            return [("aimed", batch_size(left))]
        done = sum(len(one.x) for one in rounds)
        tries = min(max((done + left) // (2 * count), 1), _EXACT_TRIES)
        learning = done + left - tries * count
        batch = min(batch_size(learning), learning - done)
        return [("aimed", batch), ("final", count * (left >= count))]

    def next_rounds(self, runs: RunsSoFar, left: int) -> list[tuple[str, int]]:
        if cases := self._all_cases(runs):
            return self._exact_rounds(runs, left, cases[1])
        rounds = runs.since("final")
        if runs.aimed and not rounds and left < _LEAST_SEARCH:
            return []
        done = sum(len(one.x) for one in rounds)
        total = done + left
        final = max(round(_FINAL_SHARE * total), _LEAST_FINAL)
        check = max(round(_CHECK_SHARE * total), _LEAST_CHECK) * bool(self.limits)
        if checks := [one for one in rounds if one.role == "check"]:
            passes = checked_tail(self.limits, checks, runs).interval(0.95)[1] <= self._allowed
            tries_again = not passes and left - final >= _LEAST_CHECK
            return [("check", min(left - final, check) * tries_again), ("final", left)]
        learning = total - final - check * (1 + (total >= _RUNS_FOR_TWO_CHECKS))
        batch = min(batch_size(learning), learning - done)
        return [
            ("aimed", batch),
            ("check", min(check, left - final)),
            ("final", min(left, 2 * final)),
        ]

    def _optimiser(
        self, runs: RunsSoFar, last: AimedRound | None, seed: int, is_draft: bool
    ) -> tuple[Optimiser, np.ndarray]:
        """An optimiser on all `runs`, and the design of the `last` round, from which it starts."""
        space = DesignSpace(runs.inputs, self.variables)
        design = space.positions(last.x[:1])[0] if last else None
        guides = Guides(runs, space, self.output, self.limits, design, seed, is_draft)
        start = np.full(space.size, 0.5) if design is None else design
        return Optimiser(space, guides, seed), start

    def propose(self, runs: RunsSoFar, role: str, size: int, seed: int) -> Proposal:
        last = runs.aimed[-1] if runs.aimed else None
        follows_check = bool(last and last.role == "check")
        space = DesignSpace(runs.inputs, self.variables)
        cases = self._all_cases(runs)
        u = cases[0] if cases else draw_points(size, space.scores, seed, normal=True)
        usual = space.cases(u).x.T
        if role == "final" and last and follows_check:
            usual[:, space.columns] = last.x[0, space.columns]
            return Proposal(usual)
        optimiser, start = self._optimiser(runs, last, seed, is_draft=role == "aimed")
        is_exact = runs.noisy is False
        search = DesignSearch(optimiser, start, self._allowed, is_exact, is_final=role != "aimed")
        starts = optimiser.guides.starts
        if role == "aimed":
            progress = min(len(runs.aimed) / (BATCHES - 1), 1.0)
            return Proposal(search.learn(size, progress), None, starts)
        if role == "check":
            return Proposal(*search.check(size, _ROOM[follows_check]), starts)
        usual[:, space.columns] = space.values(search.design[None])
        return Proposal(usual, None, starts)

    def last_rounds(self, runs: RunsSoFar) -> list[AimedRound]:
        """The last final sample, after any checks that led to it. Empty if there is none."""
        rounds = runs.aimed[: len(runs.aimed) - len(runs.since("final"))]
        start = max((i + 1 for i, one in enumerate(rounds[:-1]) if one.role != "check"), default=0)
        return rounds[start:]

    def with_finding(self, runs: RunsSoFar) -> Self:
        if not (rounds := self.last_rounds(runs)):
            return self
        seed = substream(0, "design", len(runs.values))
        optimiser, _ = self._optimiser(runs, rounds[-1], seed, is_draft=True)
        finding = find(optimiser, runs, rounds, self.limits, self._allowed)
        return replace(self, finding=finding)

    def conclude(self, runs: RunsSoFar, label: str) -> tuple[list[Tail], list[Diagnostic]]:
        return [], Question.of(self).doubts(self.finding) if self.finding else []

    def answer(self, answers: Any) -> AnswerRecord | None:
        return answers.any_probability(self.limits) if self.limits else None

    def design(self, result: AnalysisRecord) -> DesignRecord | None:
        if self.finding is None:
            return None
        return DesignRecord.of(result, Question.of(self), self.finding)

    def rows(self, result: AnalysisRecord) -> Rows:
        design = self.design(result)
        return design.rows() if design else []

    def figures(self, result: AnalysisRecord) -> dict[str, Any]:
        design = self.design(result)
        return design.figures() if design else {}

    def __repr__(self) -> str:
        named = {"minimize": self.output} | limit_arguments(self.limits)
        named |= {"risk": self.risk} if self.limits else {}
        arguments = ", ".join(f"{name}={value!r}" for name, value in named.items())
        return f"gas.aim.design({list(self.variables)!r}, {arguments})"
