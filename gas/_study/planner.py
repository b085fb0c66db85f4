"""How `analyze` spends its budget: the next round as a function of the rounds so far.

1. A survey along the inputs' axes gives B and a first frame.
2. Turns sweep in that frame while they sharpen it. The first takes full steps, so it gives Γ.
3. Most of the budget is a sample, for the mean and to fit the dimension, frame and polynomial.
4. A last sweep gives Γ along the final frame.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gas._base.checks import whole_number
from gas._base.errors import ModelError
from gas._base.frames import apply_rule
from gas._base.sampling import substream
from gas._fitting.ridge import Runs
from gas._fitting.selection import Choice, choose
from gas._fitting.surrogate import SHOWN_POINTS
from gas._model.inputs import Inputs
from gas._study.designs import History, Round
from gas._subspace.quotients import (
    MAX_KEPT,
    measured_gammas,
    spread,
    tally_values,
    unsquarable,
    varies,
)
from gas._subspace.rotation import MAX_ACTIVE, Bearing, turned
from gas._subspace.subspace import Survey

MAX_VALUES = 10**8  # runs times outputs
_LEAST_SAMPLE = 48
_LEAST_REPLICATES = 6
_MAX_TURNS = 8
_MAX_FIT_POINTS = 2**16
_MAX_FIT_NUMBERS = 2**24
# Sampling the leading normal axes a little wide, with weights, tames the tails of the mean.
_WIDEN = (1.35, 1.25)


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that decides an analysis, apart from the model's values."""

    inputs: Inputs
    outputs: tuple[str, ...] | None
    budget: int
    dim: int | None
    seed: int

    @classmethod
    def checked(
        cls, inputs: Inputs, outputs: tuple[str, ...] | None, budget: Any, dim: Any, seed: int
    ) -> Self:
        d = inputs.d
        budget = whole_number("budget", budget, 1, MAX_VALUES // len(outputs or "y"))
        dim = None if dim is None else whole_number("dim", dim, 1, d)
        least = 4 * (d + 1) + max(_LEAST_SAMPLE, 6 * (dim or 0))
        if budget < least:
            raise ValueError(
                f"a budget of {budget:,} runs is too small: {d:,} inputs need at least {least:,}, "
                f"and {max(40 * (d + 1), 1000):,} or more is advisable"
            )
        return cls(inputs, outputs, budget, dim, seed)

    def _base_points(self, share: float, wanted: int, most: int) -> int:
        """Base points for a `share` of the budget, or up to thrice that for the `wanted` few."""
        cost, width = self.inputs.d + 1, len(self.outputs or "y")
        affordable = share * self.budget / cost
        count = max(int(affordable), min(wanted, int(3 * affordable)), 1)
        return max(min(count, most, MAX_KEPT // (cost * width)), 1)

    def survey(self, history: History) -> Survey:
        first, values = history[0]
        quotients = tally_values(first.layout(self.inputs), values)
        return Survey.of(quotients, "shifted-sobol", self.outputs)

    def next_round(self, history: History) -> Round | None:
        """The round after `history`, or None when the analysis is complete."""
        d, seed = self.inputs.d, substream(self.seed, "round", len(history))
        if not history:
            least = max(min(self.budget // (3 * (d + 1)), 4), 2)
            return Round("survey", max(self._base_points(0.07, 12, 4096), least), seed)
        last, values = history[-1]
        left = self.budget - sum(len(values) for _, values in history)
        if last.role == "gamma":
            return None
        if last.role == "sample":
            return Round("gamma", left // (d + 1), seed, self._findings(history))

        size = self._base_points(0.022, 8, 512)
        if last.role == "survey":
            survey = self.survey(history)
            assert survey.quotients is not None
            gap = apply_rule("gap", survey.eigenvalues)
            active = min(self.dim or gap, MAX_ACTIVE, d)
            bearing = Bearing.start(survey.eigenvectors, survey.eigenvalues, active, last.size, 1.0)
            known = {"scales": survey.quotients.scales, "survey": survey.eigenvectors[:, :32]}
            return Round("turn", size, seed, _arrays(bearing) | known)

        layout, scales = last.layout(self.inputs), last.arrays["scales"]
        known = {
            name: last.arrays[name] for name in ("scales", "survey", "gap") if name in last.arrays
        }
        if "gap" not in known:
            gammas = measured_gammas(layout, values, scales)
            known["gap"] = np.array(
                apply_rule("gap", last.arrays["power"] if gammas is None else gammas)
            )
        before = _bearing(last)
        least = min(self.dim or int(known["gap"]), MAX_ACTIVE, max(d - 1, 1))
        bearing = turned(before, layout, values, scales, least)
        reserve = self._base_points(0.02, 3, 1024) * (d + 1)
        after = left - size * (d + 1) - reserve
        kept = 0.5 if self.budget > 16 * d else 0.3  # fewer runs than that cannot fit a frame
        affordable = after >= max(kept * self.budget, _LEAST_SAMPLE, 6 * (self.dim or 0))
        if affordable and _still_turning(before, bearing):
            return Round("turn", size, seed, _arrays(bearing) | known)
        return self._sample(left - reserve, seed, bearing, known)

    def _sample(self, size: int, seed: int, bearing: Bearing, known: dict[str, Any]) -> Round:
        d = self.inputs.d
        # Sobol' points are best in powers of two, and fewer, longer replicates are more accurate.
        length = 1 << ((size // _LEAST_REPLICATES).bit_length() - 1)
        frame, widen = bearing.frame, np.ones(d)
        if self.inputs.box:  # the box cannot be turned, but its inputs can be put in order
            activity = frame**2 @ bearing.power
            order = np.argsort(-np.round(activity / (activity.max() or 1.0), 6), kind="stable")
            frame = np.eye(d)[:, order]
        else:
            widen[: len(_WIDEN[: bearing.active])] = _WIDEN[: bearing.active]
        own = {"frame": frame, "swept": bearing.frame, "length": np.array(length), "widen": widen}
        return Round("sample", size, seed, _arrays(bearing) | known | own)

    def _findings(self, history: History) -> dict[str, np.ndarray]:
        """Fit the sample, and say what was found in the units that results use."""
        inputs, (sample, values) = self.inputs, history[-1]
        wanted = min(_MAX_FIT_POINTS, max(_MAX_FIT_NUMBERS // inputs.d, 8 * inputs.d), sample.size)
        chunks, count = [], 0
        for chunk in sample.standard_points(inputs):
            chunks.append(chunk[: wanted - count].T)
            if (count := count + chunks[-1].shape[1]) == wanted:
                break
        ran = ~np.isnan(values[:wanted, 0])
        if ran.sum() < max(_LEAST_SAMPLE // 2, 3 * (self.dim or 0)):
            raise ModelError(f"only {ran.sum():,} of {wanted:,} sample points ran, too few to fit")
        if np.nanmax(np.abs(values)) > 1e150:
            raise unsquarable("large")
        z, y = np.hstack(chunks), values[:wanted][ran]
        z = z if ran.all() else z[:, ran]
        weights = sample.weights(inputs)[:wanted][ran]

        varying = varies(y)
        level = np.where(varying, np.average(y, axis=0, weights=weights), y[0])
        size = np.where(varying, spread(y), 1.0)
        scale = size * np.sqrt(np.average(((y - level) / size) ** 2, axis=0, weights=weights))
        scaled = np.ascontiguousarray(((y - level) / np.where(varying, scale, np.inf)).T)
        centre, stretch = (0.5, 12**0.5) if inputs.box else (0.0, 1.0)
        runs = Runs(
            (z - centre) * stretch, scaled, weights, "legendre" if inputs.box else "hermite"
        )
        bearing = dataclasses.replace(_bearing(sample), frame=sample.arrays["swept"])
        choice = choose(runs, bearing, sample.arrays["survey"], int(sample.arrays["gap"]), self.dim)

        # Keeping a point with probability weight / max weight undoes the widening.
        lottery = np.random.default_rng(substream(self.seed, "shown")).random(len(y))
        shown = np.flatnonzero(lottery * weights.max() < weights)[:SHOWN_POINTS]
        return _described(choice, level, scale * varying, centre, stretch) | {
            "shown_w": z[:, shown].T @ choice.frame[:, : max(choice.ridge.dim, 2)],
            "shown_y": y[shown],
        }


def _described(
    choice: Choice, level: np.ndarray, scale: np.ndarray, centre: float, stretch: float
) -> dict[str, np.ndarray]:
    ridge = choice.ridge
    coefficients = ridge.corrected() * scale
    coefficients[0] += level
    ends = (ridge.centre + ridge.half * [-1.0, 1.0]) / stretch
    return {
        "frame": choice.frame,
        "dim": np.array(ridge.dim),
        "degree": np.array(ridge.degree),
        "coefficients": coefficients,
        "bounds": ends + centre * ridge.directions.sum(axis=0)[:, None],
        "reach": np.array(choice.reach),
        "loo_error": choice.loo_error,
        "unexplained": choice.unexplained,
        "ladder": choice.ladder,
    }


def _still_turning(before: Bearing, after: Bearing) -> bool:
    """Whether one more sweep would sharpen the frame more than the sample could."""
    if after.finished or after.sweeps >= _MAX_TURNS:
        return False
    if np.isnan(after.turn):  # a rare event was missed, or the model is constant
        return after.sweeps < 3 or not np.isnan(before.turn)
    # Noise, jumps and weak directions all leave a leak that no turn reduces.
    early = after.sweeps < (3 if after.leak < 0.02 else 2)
    return early or after.exact or after.turn > 1.8 or after.leak < 0.4 * before.leak


def _arrays(bearing: Bearing) -> dict[str, np.ndarray]:
    return {name: np.asarray(value) for name, value in vars(bearing).items()}


def _bearing(round_: Round) -> Bearing:
    arrays = (round_.arrays[field.name] for field in dataclasses.fields(Bearing))
    values: list[Any] = [array if array.ndim else array.item() for array in arrays]
    return Bearing(*values)
