"""Answering the questions that ``--quantile``, ``--above`` and ``--below`` ask of a result."""

import os
import re
from argparse import Namespace
from typing import Any

import gas.aim
from gas._aims.aim import Aim
from gas._aims.calibration import asked_posterior
from gas._aims.extremes import Maximum, Minimum
from gas._answers.analysis_record import AnalysisRecord, answers_of
from gas._answers.answer import AnswerRecord
from gas._answers.answers import Answers, read_limits
from gas._answers.given import GivenRecord
from gas._answers.selection import output_positions, selected
from gas._base.text import listed
from gas._cli.tables.families import discrete_type
from gas._cli.tables.inputs import parse_inputs_file, read_inputs
from gas._cli.tables.numerals import is_number
from gas._cli.tables.observations import read_observations
from gas._cli.tables.source import Source
from gas._report.report import Calibrated, Changed, Report


def check_limits(args: Namespace, outputs: tuple[str, ...] | None) -> None:
    """Refuse a limit such as ``--above drag=0.2``, or a selection, that names no output."""
    if args.select:
        positions = output_positions(outputs, args.select)[0]
        outputs = tuple((outputs or ())[i] for i in positions)
    for name, _ in args.above + args.below:
        if name and name not in (outputs or ()):
            hint = f"the outputs are {listed(outputs)}" if outputs else "give the number alone"
            raise ValueError(f"a limit is given for {name!r}, which is no output; {hint}")


def _read_noise(args: Namespace, observed: Any, in_file: dict[str, float]) -> Any:
    """The argument `noise`, from a file's column and then from each ``--noise``."""
    stated = {name: deviation for name, deviation, _ in args.noise}
    if not (in_file.keys() | stated.keys()) - {""}:
        return (in_file | stated).get("")
    return dict.fromkeys(observed, stated.pop("", None)) | in_file | stated


def read_measurements(args: Namespace, outputs: tuple[str, ...] | None) -> dict[str, Any] | None:
    """The arguments of a posterior, from ``--observed`` and the flags that go with it."""
    if args.observed is None:
        if args.noise or args.relative or args.correlated is not None:
            raise ValueError("--noise, --relative and --correlated need --observed FILE; add it")
        return None
    options = {"decimal": args.decimal, "encoding": args.encoding}
    options["sheet"] = None if "output" in args else args.sheet  # in gas fit, it is of the runs
    observed, in_file = read_observations(args.observed, outputs, **options)
    in_percent = {is_percent for _, _, is_percent in args.noise}
    if len(in_percent) > 1 or (True in in_percent and in_file):
        raise ValueError("give every noise in percent, or none of them")
    return {
        "observed": observed,
        "noise": _read_noise(args, observed, in_file),
        "relative": args.relative or True in in_percent,
        "correlated": args.correlated,
    }


def _joint_limits(args: Namespace, outputs: tuple[str, ...] | None) -> dict[str, Any]:
    """The arguments `above` and `below` of the chance that any limit is passed."""
    sides = {}
    for side, nearest in (("above", min), ("below", max)):
        limits: dict[str, float] = {}
        for named, limit in getattr(args, side):
            for name in [named] if named else outputs or [""]:
                limits[name] = nearest(limit, limits.get(name, limit))
        sides[side] = limits.get("", limits or None)
    return sides


def _design_aim(args: Namespace, outputs: tuple[str, ...] | None) -> Aim:
    if args.observed or args.minimum or args.maximum or args.aim_output or args.tolerance:
        raise ValueError("--design chooses the runs itself, so aim at no other question")
    if args.minimize is None and len(outputs or ()) > 1:
        raise ValueError("--design needs --minimize OUTPUT, whose mean is the cost")
    if bool(args.above or args.below) != (args.risk is not None):
        raise ValueError("--design needs limits (--above, --below) and --risk together, or neither")
    sides = _joint_limits(args, outputs)
    if len(outputs or ()) > 1 and not all(name for name, _ in args.above + args.below):
        raise ValueError("with --design, each limit must name its output, as --above NAME=X")
    return gas.aim.design(args.design, minimize=args.minimize or 0, risk=args.risk, **sides)


def read_aim(args: Namespace, outputs: tuple[str, ...] | None, reports: bool = False) -> Aim | None:
    """A design, the measurements, or else the one question that ``--aim`` is for.

    Only a command that `reports` may ask further questions.
    """
    if args.design:
        return _design_aim(args, outputs)
    if args.minimize or args.risk is not None:
        raise ValueError("--minimize and --risk need --design, with the inputs to choose; add it")
    limits = args.above + args.below
    output = args.aim_output
    asked = [*args.quantile, *limits, *filter(None, (args.minimum, args.maximum))]
    if args.tolerance is not None and not (args.aim and limits):
        raise ValueError("--tolerance is for a probability: add --aim, with --above or --below")
    if measurements := read_measurements(args, outputs):
        if output or (asked and (args.aim or not reports)):
            raise ValueError("--observed chooses the runs itself, so aim at no other question")
        return gas.aim.posterior(**measurements)
    if not args.aim:
        if output or (asked and not reports):
            raise ValueError("these flags choose the runs only together with --aim; add it")
        return None
    if args.any and limits and len(asked) == len(limits):
        sides = _joint_limits(args, outputs)
        return gas.aim.probability(**sides, any=True, tolerance=args.tolerance)
    if len(asked) != 1:
        raise ValueError(
            "--aim needs exactly one of --above X, --below X, --quantile Q, --minimum and "
            "--maximum, or several limits with --any"
        )
    if limits:
        name, limit = limits[0]
        sides = {"above" if args.above else "below": limit}
        return gas.aim.probability(**sides, output=name or output, tolerance=args.tolerance)
    if args.quantile:
        return gas.aim.quantile(args.quantile[0], output=output)
    return (gas.aim.minimum if args.minimum else gas.aim.maximum)(output=output)


def read_changes(args: Namespace) -> dict[str, Any]:
    """The marginals of ``--given``. Each is a row of an inputs file after NAME=, or such a file."""
    changes: dict[str, Any] = {}
    for text in args.given:
        name, _, marginal = text.partition("=")
        if not marginal or os.path.isfile(text):
            changes |= read_inputs(text)
            continue
        is_one_value = is_number(marginal) or not re.search(r"[,;(\[=]", marginal)
        row = f"x,{'fixed,' * (is_one_value and not discrete_type(marginal))}{marginal}"
        (changes[name.strip()],) = parse_inputs_file(Source(f"--given {name}", [row, ""])).values()
    return changes


def _answers(
    args: Namespace, result: AnalysisRecord, given: GivenRecord | Answers | None = None
) -> list[AnswerRecord]:
    """Answer the quantiles, and then each limit for the output that it names or for all."""
    if not (args.quantile or args.above or args.below):
        return []
    outputs = result.subspace.outputs
    check_limits(args, outputs)
    answers = given or answers_of(result, "a quantile or a limit")
    found = [answers.quantiles(q) for q in args.quantile]
    if args.design:  # the limits are those of its one risk
        return found
    if args.any and (args.above or args.below):
        limits = read_limits(**_joint_limits(args, outputs), outputs=outputs)
        return [*found, answers.any_probability(limits)]
    for side, limits in (("above", args.above), ("below", args.below)):
        for name, limit in limits:
            above, below = (limit, None) if side == "above" else (None, limit)
            for i in [outputs.index(name)] if outputs and name else range(len(outputs or "y")):
                found.append(answers.probabilities(above, below, i))
    return found


def _calibrated(args: Namespace, result: AnalysisRecord) -> list[Calibrated]:
    """The posterior of ``--observed``, or else those of the aims, with the answers under each."""
    found = [aim.posterior(result) for aim in result.aims]
    if measurements := read_measurements(args, result.subspace.outputs):
        found = [asked_posterior(result, **measurements)]
    return [Calibrated(one, _answers(args, result, one.forecasts)) for one in found if one]


def asked_report(args: Namespace, result: AnalysisRecord, changes: dict[str, Any]) -> Report:
    """The selected outputs with the answers that the flags ask for, also under any `changes`."""
    posteriors = _calibrated(args, result)
    if args.select:
        result = selected(result, output_positions(result.subspace.outputs, args.select)[0])
    answers = _answers(args, result)
    extremes = [side.found(result) for side in (Minimum, Maximum) if getattr(args, side.kind)]
    what_ifs = []
    if changes:
        given = GivenRecord.of(result, changes, "--given")
        what_ifs.append(Changed(given, _answers(args, result, given)))
    return Report(result, answers, extremes, what_ifs, posteriors)
