"""Answering the questions that ``--quantile``, ``--above`` and ``--below`` ask of a result."""

import os
import re
from argparse import Namespace
from typing import Any

import gas.aim
from gas._aims.aim import Aim
from gas._aims.extremes import Maximum, Minimum
from gas._answers.analysis_record import AnalysisRecord, answers_of
from gas._answers.answer import AnswerRecord
from gas._answers.given import GivenRecord
from gas._answers.selection import output_positions
from gas._base.text import listed
from gas._cli.tables.families import discrete_type
from gas._cli.tables.inputs import parse_inputs_file, read_inputs
from gas._cli.tables.numerals import is_number
from gas._cli.tables.source import Source
from gas._report.report import Changed, Report


def check_limits(args: Namespace, outputs: tuple[str, ...] | None) -> None:
    """Refuse a limit such as ``--above drag=0.2``, or a selection, that names no output."""
    if args.select:
        positions = output_positions(outputs, args.select)[0]
        outputs = tuple((outputs or ())[i] for i in positions)
    for name, _ in args.above + args.below:
        if name and name not in (outputs or ()):
            hint = f"the outputs are {listed(outputs)}" if outputs else "give the number alone"
            raise ValueError(f"a limit is given for {name!r}, which is no output; {hint}")


def read_aim(args: Namespace, reports: bool = False) -> Aim | None:
    """The one question that ``--aim`` is for. Without it, only a command that `reports` asks."""
    limits = args.above + args.below
    output = args.aim_output
    asked = [*args.quantile, *limits, *filter(None, (args.minimum, args.maximum))]
    if not args.aim:
        if output or (asked and not reports):
            raise ValueError("these flags choose the runs only together with --aim; add it")
        return None
    if len(asked) != 1:
        raise ValueError(
            "--aim needs exactly one of --above X, --below X, --quantile Q, --minimum and --maximum"
        )
    if limits:
        name, limit = limits[0]
        return gas.aim.probability(
            **{"above" if args.above else "below": limit}, output=name or output
        )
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
    args: Namespace, result: AnalysisRecord, given: GivenRecord | None = None
) -> list[AnswerRecord]:
    """Answer the quantiles, and then each limit for the output that it names or for all."""
    if not (args.quantile or args.above or args.below):
        return []
    outputs = result.subspace.outputs
    check_limits(args, outputs)
    answers = given or answers_of(result, "a quantile or a limit")
    found = [answers.quantiles(q) for q in args.quantile]
    for side, limits in (("above", args.above), ("below", args.below)):
        for name, limit in limits:
            above, below = (limit, None) if side == "above" else (None, limit)
            for i in [outputs.index(name)] if outputs and name else range(len(outputs or "y")):
                found.append(answers.probabilities(above, below, i))
    return found


def asked_report(args: Namespace, result: AnalysisRecord, changes: dict[str, Any]) -> Report:
    """The `result` with the answers that the flags ask for, also under any `changes`."""
    answers = _answers(args, result)
    extremes = [side.found(result) for side in (Minimum, Maximum) if getattr(args, side.kind)]
    what_ifs = []
    if changes:
        given = GivenRecord.of(result, changes, "--given")
        what_ifs.append(Changed(given, _answers(args, result, given)))
    return Report(result, answers, extremes, what_ifs)
