"""The result of the whole job, assembled from its finished rounds."""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gas._base import text as _format
from gas._base.errors import ModelError, warn
from gas._base.sampling import substream
from gas._fitting.basis import total_degree
from gas._fitting.chaos import PolynomialChaos
from gas._fitting.degree import RARE, departures
from gas._fitting.estimate import Estimate
from gas._fitting.selection import WORTHWHILE
from gas._fitting.surrogate import Surrogate, moments
from gas._model.inputs import Inputs
from gas._study.designs import History, Round
from gas._study.planner import Plan
from gas._subspace.quotients import measured_gammas, varies
from gas._subspace.subspace import Subspace

_MOSTLY_UNEXPLAINED = 0.6
_STILL_VALID = ". The mean is still valid"


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What drives a model, a cheap stand-in for it, and its mean. Print it for a summary.

    Attributes
    ----------
    subspace : Subspace
    surrogate : Surrogate
    mean : Estimate
        `analyze` takes it from the model's own runs, so it holds even if the surrogate is poor.
    evaluations : int
        The model runs spent, never above the budget.
    """

    subspace: Subspace
    surrogate: Surrogate
    mean: Estimate
    evaluations: int
    # The held-out error (dimensions tried, k) at dimension 1, 2, ...
    _ladder: np.ndarray
    # The warnings that came with the result, which the summary repeats.
    _notes: tuple[str, ...] = ()

    # These two are conveniences for the edges, which the core otherwise never imports.

    def plot(self) -> Any:
        """Draw the spectrum, the weights and the surrogate, and return the matplotlib figure."""
        from gas.plots import _overview

        return _overview(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to one file, atomically. `gas.load` reads it without the model."""
        from gas._analysis.saved import save

        save(self, path)

    def __repr__(self) -> str:
        subspace, surrogate = self.subspace, self.surrogate
        outputs, rows = subspace._survey.outputs, subspace._direction_rows()
        errors = np.atleast_1d(surrogate.unexplained)
        lows, highs = np.atleast_1d(*self.mean.interval())
        for i, text in enumerate(self.mean._texts()[:12]):
            of = f" of {outputs[i]}" if outputs else ""
            digits = max(sum(map(str.isdigit, text.split()[0].split("e")[0].lstrip("-0."))), 3)
            rows += [
                (f"mean{of}", f"{text}  (95%: {lows[i]:.{digits}g} to {highs[i]:.{digits}g})"),
                (f"unexplained{of}", f"{_format.percent(errors[i])} of the variance"),
            ]
        if len(errors) > 12:
            rows.append(("...", f"and {len(errors) - 12} more outputs"))
        rows.append(
            ("surrogate", f"{surrogate.pce.family.capitalize()}, degree {surrogate.pce.degree}")
        )
        gains = (self._ladder[:-1] - self._ladder[1:]).max(axis=1)
        for k, gain in list(enumerate(gains, 2))[subspace.dim - 1 :]:
            buys = f"{_format.percent(gain)} more" if gain >= 1e-5 else "no more"
            rows.append((f"adding w{k}", f"would explain {buys}"))
        lines = [
            f"{_format.plural(subspace.dim, 'active direction')} in "
            f"{_format.plural(len(subspace.names), 'input')} ({subspace._inputs.space} space), "
            f"from {self.evaluations:,} runs",
            _format.table(rows),
        ]
        return "\n".join(lines + [f"Warning: {note}" for note in self._notes])


def _mean(
    sample: Round, values: np.ndarray, inputs: Inputs, several: bool, jumps: np.ndarray
) -> Estimate:
    """The mean of a sample. `jumps` (k,) are ones that it may be too small to show."""
    length = int(sample.arrays["length"])
    used = sample.size // length * length
    ran = ~np.isnan(values[:used, 0])
    weights = (sample.weights(inputs)[:used] * ran).reshape(-1, length)
    alive = weights.any(axis=1)
    if alive.sum() < 2:
        raise ModelError(f"only {ran.sum():,} of {used:,} sample points ran, too few for a mean")
    level = np.nanmedian(values[:length][ran[:length]] if alive[0] else values, axis=0)
    offsets = np.nan_to_num(values[:used] - level).reshape(*weights.shape, -1)
    sums = np.einsum("rn,rnk->rk", weights, offsets)[alive]
    # Dividing by the replicates' common total weight leaves no bias to speak of.
    totals = weights.sum(axis=1, keepdims=True)[alive]
    mean = sums.sum(axis=0) / totals.sum()
    replicates = level + mean + (sums - mean * totals) / totals.mean()
    estimate = Estimate._of(replicates if several else replicates[:, 0], used)
    # If a jump lies near the edge of a Sobol' cell, every replicate can miss the same sliver.
    floor = np.maximum(jumps, _largest_jump(values[:used][ran], weights.ravel()[ran])) / ran.sum()
    error = np.maximum(estimate.standard_error, floor)
    return dataclasses.replace(estimate, standard_error=error if several else error.item())


def _largest_jump(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The widest gap (k,) among `values` (n, k), leaving aside the sparse tails."""
    order, tail = np.argsort(values, axis=0), max(len(values) // 200, 8)
    gaps = np.diff(np.take_along_axis(values, order, axis=0), axis=0) * weights[order[1:]]
    return gaps[tail:-tail].max(axis=0, initial=0.0)


def doubts(
    surrogate: Surrogate, ladder: np.ndarray, constant: np.ndarray, chosen: bool
) -> list[str]:
    """What a user should be warned of. `chosen` says whether the data chose the dimension."""
    subspace = surrogate.subspace
    outputs, dim, d = subspace._survey.outputs, subspace.dim, len(subspace.names)
    if constant.all():
        return ["the model is constant, to within rounding, so the directions mean nothing"]
    notes = []
    if outputs and constant.any():
        names = ", ".join(f"'{outputs[i]}'" for i in np.flatnonzero(constant))
        notes.append(f"output {names} is constant, and has no part in the subspace")
    errors = np.atleast_1d(surrogate.unexplained)
    of = f" of '{outputs[errors.argmax()]}'" if outputs else ""
    left = f"the surrogate leaves {_format.percent(errors.max())} of the variance{of} unexplained"
    cause, gammas = None, subspace.gammas
    ridge = gammas is not None and dim < d and gammas[dim:].sum() < 1e-12 * gammas[:dim].sum()
    if ridge and errors.max() > _MOSTLY_UNEXPLAINED:
        notes.append(f"the directions are sound, but no polynomial follows the model: {left}")
    elif errors.max() > _MOSTLY_UNEXPLAINED:
        cause = f"{left}, from noise, too many directions, or a shape that no polynomial follows"
    elif chosen and dim == d > 2:
        cause = f"all {d} directions matter"
    elif (
        chosen and len(ladder) > dim > 2 and (ladder[dim - 1] - ladder[dim]).max() > 3 * WORTHWHILE
    ):
        cause = f"with {dim} directions {left}, and further directions matter too"
    elif chosen and dim > 2 and errors.max() > (0.1 if dim > 4 else 0.35):
        cause = f"with {dim} directions {left}"
    if cause:
        comfort = "" if subspace.method == "samples" else _STILL_VALID
        notes.append(f"no low-dimensional subspace was found: {cause}{comfort}")
    return notes


def conclude(plan: Plan, history: History) -> Analysis:
    """Assemble the result of a complete `history`, and issue its warnings."""
    inputs, several = plan.inputs, plan.outputs is not None
    (sample, sampled), (last, values) = history[-2:]
    found, survey = last.arrays, plan.survey(history)
    dim, degree, reach = int(found["dim"]), int(found["degree"]), float(found["reach"])
    runs = sum(len(values) for _, values in history)
    every = np.concatenate([values for _, values in history])
    constant = ~varies(every)
    gammas = measured_gammas(last.layout(inputs), values, sample.arrays["scales"])
    if gammas is not None and not gammas.any() and not constant.all():
        gammas = None  # the sweep missed a rare event
    subspace = Subspace(found["frame"], gammas, dim, "refined", runs - sample.size, inputs, survey)

    def shaped(name: str) -> Any:
        array = found[name]
        return array if several else array[..., 0] if array.ndim > 1 else array.item()

    family, bounds = ("legendre", found["bounds"]) if inputs.box else ("hermite", None)
    exponents = total_degree(family, dim, degree).exponents
    pce = PolynomialChaos(shaped("coefficients"), exponents, shaped("loo_error"), family, bounds)
    surrogate = Surrogate(
        pce,
        subspace,
        *moments(pce, subspace, reach, substream(plan.seed, "moments")),
        shaped("unexplained"),
        sample.size,
        found["shown_w"],
        found["shown_y"],
        reach,
    )
    count = departures(sampled)
    rare = ~constant & (count < min(RARE / 3, sample.size / 10))
    jumps = np.where(rare, np.nanmax(every, axis=0) - np.nanmin(every, axis=0), 0.0)
    mean = _mean(sample, sampled, inputs, several, jumps)
    notes = doubts(surrogate, found["ladder"], constant, plan.dim is None)
    if rare.any():
        of = f" of '{plan.outputs[rare.argmax()]}'" if plan.outputs else ""
        notes = [note for note in notes if not note.endswith(_STILL_VALID)]
        notes.append(
            f"only {count[rare.argmax()]} of the {sample.size:,} sampled values{of} differ from "
            "the rest. For so rare an event the directions, the surrogate and the error of the "
            "mean are all unreliable; raise the budget"
        )
    for note in notes:
        warn(note)
    return Analysis(subspace, surrogate, mean, runs, found["ladder"], tuple(notes))
