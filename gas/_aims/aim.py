"""What every aim can do, and what it is told of the runs."""

import abc
import math
import numbers
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._answers.answer import AnswerRecord
from gas._answers.tail import Forecast, Tail
from gas._base.errors import Diagnostic
from gas._base.text import Rows, listed
from gas._calibration.posterior_record import PosteriorRecord
from gas._fitting.outside import OutsideRuns
from gas._fitting.training import FitStart
from gas._inputs.inputs import Inputs
from gas._runs.runs import Runs

if TYPE_CHECKING:
    from gas._aims.design.answer import DesignRecord

BATCHES = 10
_LEAST_BATCH = 4


class Proposal(NamedTuple):
    """The points (n, d) of the next round, the forecast, and where the next fits start."""

    x: np.ndarray
    forecast: Forecast | None = None
    starts: tuple[FitStart, ...] = ()


class AimedRound(NamedTuple):
    """A finished round of one aim."""

    role: str  # "wide", "aimed", "check" or "final"
    x: np.ndarray  # (n, d)
    forecast: Forecast | None  # what the guide said before the round
    values: np.ndarray  # (n, k)
    runs_before: int
    starts: tuple[FitStart, ...]


class RunsSoFar(NamedTuple):
    """The finished runs of a study, in the inputs that vary. NaN marks a failed run."""

    inputs: Inputs
    noisy: bool | None
    scattered: Runs  # all but the sweeps'
    sweeps: Runs  # some of those that succeeded
    outside: OutsideRuns | None
    frame: np.ndarray  # the best directions so far
    values: list[np.ndarray]  # of every round
    aimed: list[AimedRound]  # the rounds of this aim
    failing_share: float  # of the inputs' distribution, as the sample shows it
    sampled: int  # the size of that sample
    has_wide_sample: bool  # from any aim

    def start(self, place: int) -> FitStart | None:
        """What the latest guide with this `place` among those of a round has handed on."""
        return next((one.starts[place] for one in self.aimed[::-1] if one.starts[place:]), None)

    def since(self, role: str) -> list[AimedRound]:
        """The rounds of this aim after its last one with this `role`."""
        ends = [i + 1 for i, one in enumerate(self.aimed) if one.role == role]
        return self.aimed[max(ends, default=0) :]

    @property
    def forecasts(self) -> list[Forecast]:
        return [one.forecast for one in self.aimed if one.forecast]


def batch_size(runs: int) -> int:
    """The size of a round, if so many `runs` are for learning."""
    return max(math.ceil(runs / BATCHES), _LEAST_BATCH)


def output_position(output: Any, outputs: tuple[str, ...] | None) -> int:
    """The position among a model's `outputs` of the one that an aim names."""
    names = outputs or ()
    if output is None and len(names) < 2:
        return 0
    if isinstance(output, str) and output in names:
        return names.index(output)
    is_integer = isinstance(output, numbers.Integral) and not isinstance(output, bool)
    if is_integer and 0 <= output < max(len(names), 1):
        return int(output)
    if not names:
        raise ValueError(f"the aim is for the output {output!r}, but the model names no outputs")
    problem = "must name its output" if output is None else f"is for {output!r}, which is no output"
    raise ValueError(f"the aim {problem}; the outputs are {listed([*map(repr, names)])}")


@dataclass(frozen=True, repr=False)
class Aim(abc.ABC):
    """A question for `analyze` to aim its runs at. The functions of `gas.aim` make one."""

    output: Any = field(default=None, kw_only=True)  # a name or a position; `checked` resolves it

    kind: ClassVar[str]  # its function in `gas.aim`, and its name in files
    needs_predictor: ClassVar[bool]  # for its answer
    wants_wide_sample: ClassVar[bool]  # whether the first sample should reach into the tails
    # The shares of the aimed runs that go to a wide sample first, and to a check last.
    wide_share: ClassVar[float] = 0.0
    check_share: ClassVar[float] = 0.0

    def short_start(self, d: int) -> int:
        """If it may stop early, the size of the one sample that describes d inputs. Otherwise 0."""
        return 0

    def checked(self, outputs: tuple[str, ...] | None) -> Self:
        """This aim for a model with these `outputs`, of which it must name one."""
        return replace(self, output=output_position(self.output, outputs))

    def check_study(self, inputs: Inputs, runs: int) -> None:
        """Refuse `inputs`, or a number of `runs`, that this `checked` aim cannot work with."""
        return None

    def check_next(self, aim: "Aim") -> None:
        """Refuse an `aim` that cannot follow this one in a study."""
        return None

    def selected(self, renumbered: dict[int, int]) -> Self | None:
        """This aim once some outputs are `renumbered` and the rest dropped. None if its own is."""
        return replace(self, output=renumbered[self.output]) if self.output in renumbered else None

    def arguments(self) -> dict[str, Any]:
        """The numbers that state the question, by name."""
        return {}

    def is_same(self, other: "Aim | None") -> bool:
        """Whether `other` asks the same question, and also wants it answered as closely."""
        return self == other and other is not None and self.arguments() == other.arguments()

    def stored(self) -> dict[str, Any]:
        """What a file keeps of this aim, in JSON's types. `kinds.from_stored` reads it."""
        return {"kind": self.kind, "output": self.output} | self.arguments()

    def described(self, outputs: tuple[str, ...] | None) -> dict[str, Any]:
        """The same for a reader, with the names of the `outputs` in place of their positions."""
        return self.stored() | {"output": outputs and outputs[self.output]}

    def values(self, y: np.ndarray) -> np.ndarray:
        """The values (n,) that this aim is about, from those (n, k) of all outputs."""
        return y[:, self.output]

    def values_name(self, outputs: tuple[str, ...] | None) -> str:
        """What a plot calls the `values`."""
        return outputs[self.output] if outputs else "output"

    @abc.abstractmethod
    def label(self, outputs: tuple[str, ...] | None) -> str:
        """The name of a `checked` aim's answer, as in a summary."""

    def needs_noise_test(self, inputs: Inputs) -> bool:
        """Whether it must know if the model is noisy, even though some `inputs` are continuous."""
        return False

    def next_rounds(self, runs: RunsSoFar, left: int) -> list[tuple[str, int]]:
        """The role and size of the next round, and of those to try if that has no new point.

        A wide sample comes first, then batches of aimed runs, and last the check. A budget that is
        raised after the check starts the batches again, and gets a new check.
        """
        total = left + sum(len(one.x) for one in runs.since("check"))
        wide = round(self.wide_share * total)
        check = round(self.check_share * total)
        if wide and not runs.has_wide_sample and left > check + wide:
            return [("wide", wide)]
        batch = min(batch_size(total - wide - check), left - check)
        return [("aimed", batch), ("check", left * bool(self.check_share))]

    @abc.abstractmethod
    def propose(self, runs: RunsSoFar, role: str, size: int, seed: int) -> Proposal:
        """Up to `size` points for the next round."""

    def with_finding(self, runs: RunsSoFar) -> Self:
        """This aim, with whatever a result is to keep of what it finds in all the `runs`."""
        return self

    @abc.abstractmethod
    def conclude(self, runs: RunsSoFar, label: str) -> tuple[list[Tail], list[Diagnostic]]:
        """What the runs have checked, and the reasons to doubt the answer that has this `label`."""

    def answer(self, answers: Any) -> AnswerRecord | None:
        """The answer under the distribution of `answers`. None if it does not depend on one."""
        return None

    def posterior(self, result: AnalysisRecord) -> PosteriorRecord | None:
        """The distribution of the inputs that it has found in the `result`, if it finds one."""
        return None

    def design(self, result: AnalysisRecord) -> "DesignRecord | None":
        """The design that it has found in the `result`, if it finds one."""
        return None

    @abc.abstractmethod
    def rows(self, result: AnalysisRecord) -> Rows:
        """The rows with which a summary leads, if the `result` can give them."""

    @abc.abstractmethod
    def figures(self, result: AnalysisRecord) -> dict[str, Any]:
        """The same as numbers and arrays, by their names in JSON."""

    def best_so_far(self, y: np.ndarray) -> np.ndarray | None:
        """For a plot, the best of the values `y` (n,) after each run, if any counts as best."""
        return None

    def __repr__(self) -> str:
        named = self.arguments() | ({} if self.output is None else {"output": self.output})
        parts = (f"{name}={value!r}".removeprefix("level=") for name, value in named.items())
        return f"gas.aim.{self.kind}({', '.join(parts)})"
