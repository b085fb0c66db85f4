"""The aim of a calibration: runs where the model fits the measurements."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gas._aims.aim import Aim, Proposal, RunsSoFar
from gas._answers.analysis_record import AnalysisRecord, require_predictor
from gas._answers.tail import Tail
from gas._base.checks import flag, real_array
from gas._base.curves import matching_outputs
from gas._base.errors import Diagnostic
from gas._base.text import Rows, listed
from gas._calibration.calibrator import Calibrator
from gas._calibration.finding import Finding, calibrate
from gas._calibration.likelihood import Residuals
from gas._calibration.measurements import Measurements
from gas._calibration.posterior_record import PosteriorRecord
from gas._calibration.runs import UsableRuns
from gas._calibration.summary import posterior_rows
from gas._inputs.inputs import Inputs
from gas._inputs.labels import column_labels
from gas._runs.runs import MAX_KEPT_NUMBERS

_EXPLORING = 0.4  # the share of the first round that explores beyond the posterior (tuned)
_EXPLORING_ROUNDS = 7  # over which that share falls to 0 (tuned)

# Entries of (key, values, labels of the values or None). A plain array has the key None.
Keyed = tuple[tuple[str | None, Any, tuple[str, ...] | None], ...]


def _tuples(value: Any) -> Any:
    """Nested lists as tuples, which can be compared and hashed. NaN becomes None."""
    if isinstance(value, list | tuple):
        return tuple(map(_tuples, value))
    return None if value != value else value


def _keyed(what: str, given: Any) -> Keyed:
    """The user's `observed` or `noise`, in a form that a file can hold."""
    labels = column_labels(given)
    entries = [(None, given)] if labels is None else [(str(key), given[key]) for key in labels]
    found = []
    for key, entry in entries:
        name = what if key is None else f"{what}[{key!r}]"
        values = np.array(np.nan) if entry is None else real_array(name, entry)
        if np.isinf(values).any():
            raise ValueError(f"{name} must be finite, or NaN where nothing is known")
        own = column_labels(entry)
        found.append((key, values.tolist(), own and [*map(str, own)]))
    return tuple(_tuples(found))


def _as_given(what: str, entries: Keyed, outputs: tuple[str, ...] | None) -> Any:
    """Arrays again. Values that are labelled by the names of outputs are put in their order."""
    arrays = {}
    for key, values, labels in entries:
        arrays[key] = np.array(values, float)
        if key and labels and outputs and not set(labels).isdisjoint(outputs):
            names = [outputs[i] for i in matching_outputs(what, key, outputs)]
            if others := set(labels) - set(names):
                raise ValueError(
                    f"{what}[{key!r}] has the label {min(others)!r}, which it does not match"
                )
            by_name = dict(zip(labels, arrays[key].T, strict=True))
            absent = np.full_like(by_name[labels[0]], np.nan)
            arrays[key] = np.transpose([by_name.get(name, absent) for name in names])
    return arrays.get(None, arrays)


def _usable(runs: RunsSoFar) -> UsableRuns:
    x = np.vstack([runs.sweeps.x, runs.scattered.x])
    y = np.vstack([runs.sweeps.values, runs.scattered.values])
    last = runs.aimed[-1] if runs.aimed else None
    is_checked = last and last.role == "check" and last.values is runs.values[-1]
    return UsableRuns.distinct(runs.inputs, x, y, len(runs.values[-1]) if is_checked else 0)


@dataclass(frozen=True, repr=False)
class Calibration(Aim):
    """The posterior of the inputs, given the `observed` values of some outputs."""

    observed: Keyed
    noise: Keyed
    relative: bool
    correlated: bool | None
    outputs: tuple[str, ...] | None = None  # of the model, once `checked`
    finding: Finding | None = field(default=None, compare=False)  # once the runs are concluded

    kind = "posterior"
    needs_predictor = True
    wants_wide_sample = False
    check_share = 0.1

    @classmethod
    def of(cls, observed: Any, noise: Any, relative: Any, correlated: Any) -> Self:
        """Read the user's arguments, as far as that needs no model."""
        if observed is None:
            raise TypeError("observed must hold the measurements, as a mapping or an array")
        correlated = None if correlated is None else flag("correlated", correlated)
        entries = _keyed("observed", observed), _keyed("noise", noise)
        return cls(*entries, flag("relative", relative), correlated)

    def __post_init__(self) -> None:
        for name in ("observed", "noise", "outputs"):  # a file gives lists
            object.__setattr__(self, name, _tuples(getattr(self, name)))

    @cached_property
    def measurements(self) -> Measurements:
        observed = _as_given("observed", self.observed, self.outputs)
        noise = _as_given("noise", self.noise, self.outputs)
        return Measurements.read(observed, noise, self.relative, self.correlated, self.outputs)

    def checked(self, outputs: tuple[str, ...] | None) -> Self:
        return replace(self, outputs=outputs)

    def check_study(self, inputs: Inputs, runs: int) -> None:
        self.measurements.check_enough(inputs.varying.d)
        if runs > (most := MAX_KEPT_NUMBERS // (inputs.d + len(self.outputs or "y"))):
            raise ValueError(
                f"with so many outputs, a calibration allows at most {most:,} runs; got {runs:,}"
            )

    def selected(self, renumbered: dict[int, int]) -> None:
        return None

    def stored(self) -> dict[str, Any]:
        names = ("observed", "noise", "relative", "correlated", "outputs", "finding")
        return {"kind": self.kind} | {name: getattr(self, name) for name in names}

    def described(self, outputs: tuple[str, ...] | None) -> dict[str, Any]:
        return {"kind": self.kind, "output": None, "relative": self.relative}

    def label(self, outputs: tuple[str, ...] | None) -> str:
        return "posterior"

    def values(self, y: np.ndarray) -> np.ndarray:
        y = y[:, self.measurements.outputs]
        residuals = Residuals(self.measurements, y[~np.isnan(y).any(axis=1)])
        return np.log10(np.mean(residuals(y) ** 2, axis=1) + 1e-300) / 2

    def values_name(self, outputs: tuple[str, ...] | None) -> str:
        return "log10 of the misfit"

    def best_so_far(self, y: np.ndarray) -> np.ndarray:
        return np.fmin.accumulate(y)

    def propose(self, runs: RunsSoFar, role: str, size: int, seed: int) -> Proposal:
        calibrator = Calibrator(_usable(runs), self.measurements)
        if role == "check":
            return Proposal(calibrator.draws(size, seed))
        exploring = _EXPLORING * max(1 - len(runs.aimed) / _EXPLORING_ROUNDS, 0.0)
        return Proposal(calibrator.next_points(size, exploring, seed))

    def with_finding(self, runs: RunsSoFar) -> Self:
        return replace(self, finding=calibrate(_usable(runs), self.measurements, is_aimed=True))

    def conclude(self, runs: RunsSoFar, label: str) -> tuple[list[Tail], list[Diagnostic]]:
        return [], list(self.finding.doubts if self.finding else ())

    def posterior(self, result: AnalysisRecord) -> PosteriorRecord:
        assert self.finding is not None
        found = PosteriorRecord(result, self.measurements, self.finding)
        return result.derived.setdefault(self.finding, found)

    def rows(self, result: AnalysisRecord) -> Rows:
        return posterior_rows(self.posterior(result))

    def figures(self, result: AnalysisRecord) -> dict[str, Any]:
        return {"x": result.subspace.inputs.with_words(self.posterior(result).best)}

    def __repr__(self) -> str:
        keys = [f"{key!r}: ..." for key, *_ in self.observed if key is not None]
        return f"gas.aim.posterior({{{listed(keys)}}})" if keys else "gas.aim.posterior(...)"


def asked_posterior(
    result: AnalysisRecord, observed: Any, noise: Any, relative: bool, correlated: bool | None
) -> PosteriorRecord:
    """The posterior for the arguments of `Analysis.posterior`, whether or not it was aimed at."""
    aimed = [aim for aim in result.aims if isinstance(aim, Calibration)]
    require_predictor(result, "a posterior")
    if observed is None and not aimed:
        raise TypeError(
            "this result has no aimed posterior (a selection leaves it behind), so give the "
            "measurements, as in posterior(observed, noise=...)"
        )
    if observed is None:
        latest = aimed[0]
        asked = Calibration(
            latest.observed,
            latest.noise if noise is None else _keyed("noise", noise),
            flag("relative", relative) or latest.relative,
            latest.correlated if correlated is None else flag("correlated", correlated),
        )
    else:
        asked = Calibration.of(observed, noise, relative, correlated)
    asked = asked.checked(result.subspace.outputs)
    if asked in aimed:
        return aimed[aimed.index(asked)].posterior(result)
    asked.check_study(result.subspace.inputs, 0)
    finding = calibrate(UsableRuns.of_result(result), asked.measurements, is_aimed=False)
    return PosteriorRecord(result, asked.measurements, finding)
