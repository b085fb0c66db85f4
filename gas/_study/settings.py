"""The user's arguments for a study, and the check that they are those of an existing file."""

import numbers
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gas._base.errors import Message, Option
from gas._model.execution.evaluation import Simulator
from gas._planning.history import Plan
from gas._planning.planner import DEFAULT_BUDGET, checked_aim
from gas._runs.earlier import read_earlier_runs
from gas._runs.runs import Runs
from gas._storage.migrations import version1
from gas._storage.study_store import StudyStore


def generator_identity(rng: Any) -> str | None:
    """Identify a Generator by its seed, which does not change when numbers are drawn from it."""
    sequence = getattr(getattr(rng, "bit_generator", rng), "seed_seq", None)
    return None if sequence is None else str(sequence.generate_state(1, np.uint64)[0])


@dataclass(frozen=True)
class Settings:
    """The arguments as they were given. None matches whatever a file holds."""

    budget: Any
    dim: Any
    rng: Any
    aim: Any
    runs: Any
    needs_dim: bool = False  # whether a `dim` of None also has to match

    def plan(self, model: Simulator, seed: int) -> Plan:
        """The plan of a new study, not yet checked."""
        budget = DEFAULT_BUDGET if self.budget is None else self.budget
        outputs = model.caller.outputs
        plan = Plan(model.inputs, outputs, budget, self.dim, seed, model.noisy, self.aim)
        return plan._replace(failure_values=model.caller.failure_values)

    def check(self, path: Path, store: StudyStore, model: Simulator, seed: int) -> None:
        """Refuse settings that differ from the file's. `seed` was drawn from their `rng`."""
        found = _model_difference(path, store, model) or self._difference(store, seed)
        if found:
            difference, remedy = found
            problem = Message(f"the study '{path}' was made with ", difference)
            way_out = Message(
                ". Resume it with its own settings,",
                remedy,
                " or start a new one under another file name",
            )
            raise ValueError(Message(problem, way_out))

    def _difference(self, store: StudyStore, seed: int) -> tuple[str, str] | None:
        """How the file differs from these settings, and any remedy besides changing them."""
        plan = store.plan
        budget = self.budget
        # The aim comes before the budget, since one call of `extend` must change both.
        aim = checked_aim(self.aim, plan.outputs)
        if aim and not aim.is_same(plan.aim):
            stored = f"the aim {plan.aim.label(plan.outputs)}" if plan.aim else "no aim"
            extend = Option("aim", python="gas.Study(path).extend(budget, aim=...)")
            return stored, Message(" aim further runs with ", extend, ",")
        if budget is not None and budget != plan.budget:
            budgets = _other("budget", plan.budget, budget)
            if isinstance(budget, numbers.Real) and plan.budget < float(budget):
                extend = Option("extend", budget, python=f"gas.Study(path).extend({budget!r})")
                return budgets, Message(" raise its budget with ", extend, ",")
            return Message(budgets, " (extend can raise a budget, but nothing lowers one)"), ""
        if (self.dim is not None or self.needs_dim) and self.dim != plan.dim:
            return _other("dim", plan.dim, self.dim), ""
        if self.runs is not None and not _has_earlier_runs(store, self.runs):
            count = len(plan.earlier) if plan.earlier else store.given
            return f"other earlier runs ({count:,} of them)", ""
        # A Generator gives a new seed each time, but should still resume the study that it began.
        generator = store.settings["generator"]
        same_generator = generator and generator == generator_identity(self.rng)
        if self.rng is not None and seed != plan.seed and not same_generator:
            stored = store.settings["rng"]
            named = Message(" (", Option("rng", stored, f"rng={stored}"), ")") if stored else ""
            given = Option("rng", self.rng, python=f"rng={self.rng}")
            advice = Message("; with ", Option("rng", None), " the file's seed is used")
            return Message("another seed", named, " than ", given, " gives", advice), ""
        return None


def _other(name: str, stored: Any, given: Any) -> Message:
    return Message(Option(name, stored), ", not ", Option(name, given))


def _model_difference(path: Path, store: StudyStore, model: Simulator) -> tuple[str, str] | None:
    plan = store.plan
    inputs = model.inputs
    if store.first_version == 1:
        inputs = version1.declared_inputs(path, plan.inputs, inputs)
    if difference := plan.inputs.difference(inputs):
        return f"other inputs (the file's first): {difference}", ""
    if plan.outputs != model.caller.outputs:
        return _other("outputs", plan.outputs, model.caller.outputs), ""
    if model.noisy is not None and model.noisy != plan.noisy:
        return _other("noisy", plan.noisy, model.noisy), ""
    return None


def _has_earlier_runs(store: StudyStore, runs: Any) -> bool:
    """Whether the user's earlier `runs` are those that the study began with."""
    plan = store.plan
    given = read_earlier_runs(runs, plan.inputs, plan.outputs, plan.failure_values)
    ids = np.arange(store.given)
    stored = plan.earlier or Runs(store.points(ids), store.values[ids])
    if given is None:
        return not stored
    if store.first_version < 4:  # which left out the runs far outside its inputs
        return bool(np.isin(stored.y, given.y).all())
    return np.array_equal(stored.y, given.y) and np.allclose(stored.x, given.x, atol=0)
