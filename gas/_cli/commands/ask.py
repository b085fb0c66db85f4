"""``gas ask`` writes the points that a study needs run, and ``gas extend`` raises its budget."""

import os
from argparse import Namespace
from typing import Any

from gas._base.records import unwrap
from gas._base.text import plural
from gas._cli.earlier_runs import read_runs
from gas._cli.files import (
    check_replaceable,
    declared_inputs,
    point_columns,
    points_header,
    write_table,
)
from gas._cli.output import console
from gas._cli.output.paths import check_destinations, check_writable, has_content
from gas._cli.output.questions import read_aim
from gas._inputs.parsing import parse_inputs
from gas._model.model import parse_outputs
from gas._study.study import Study

FINISHED = 3  # the exit code that ends a shell's loop of ask and tell


def open_study(path: str, **options: Any) -> Study:
    if not has_content(path) and not os.path.isdir(path):
        raise ValueError(
            f"there is no study at {path}; check the name, or start one with: gas ask {path} "
            "--inputs FILE --budget N"
        )
    return Study(path, **options)


def ask(args: Namespace) -> int:
    protected = {"the study": args.study, "the inputs file": args.inputs}
    protected |= {f"the earlier runs {path}": path for path in args.earlier_runs}
    check_destinations({"--to": args.to}, protected)
    study = _open_or_start(args)
    header = points_header(study.names, study.outputs)
    check_replaceable(args.to, header)
    ids, x = study.ask()
    columns = point_columns(unwrap(study).plan.inputs, x)
    # An empty table is written too, so that the previous round's points are not run again.
    write_table(args.to, header, [ids, *columns])
    if not len(ids):
        console.say(f"the study is finished; see: gas report {args.study}")
        return FINISHED
    if args.to is not None:
        console.say(f"wrote {plural(len(ids), 'point')} to {args.to}")
    return 0


def extend(args: Namespace) -> None:
    study = open_study(args.study)
    study.extend(args.budget, aim=read_aim(args, unwrap(study).plan.outputs))
    state = unwrap(study).state()
    finished = unwrap(study).store.finished
    advice = (
        "give a larger total" if finished else "go on with gas ask, or gas run with this budget"
    )
    aim = unwrap(study).plan.aim
    if aim and "tolerance" in aim.arguments():
        advice += (
            ". If its tolerance is met, it makes no more runs: repeat --aim with a smaller one"
        )
    console.say(f"{state}; {advice}")


def _open_or_start(args: Namespace) -> Study:
    """Start a study if the flags suffice and none exists. Otherwise open it, checking the flags."""
    inputs = declared_inputs(args)
    outputs = parse_outputs(args.outputs)
    settings = {"budget": args.budget, "dim": args.dim, "rng": args.seed, "noisy": args.noisy}
    settings["failure_values"] = args.failure_values
    if inputs is None or args.budget is None or has_content(args.study):
        plan = unwrap(open_study(args.study)).plan
        outputs = outputs or plan.outputs
        settings["aim"] = read_aim(args, outputs)
        settings["runs"] = read_runs(args, plan.inputs, outputs)
        return open_study(args.study, inputs=inputs, outputs=outputs, **settings)

    if clashes := [name for name in outputs or () if name in inputs]:
        raise ValueError(
            f"--outputs: {clashes[0]!r} is also the name of an input, so a results file could not "
            "tell their columns apart; rename one"
        )
    settings["aim"] = read_aim(args, outputs)
    check_writable("the study", args.study)
    check_replaceable(args.to, points_header(tuple(inputs), outputs))
    settings["runs"] = read_runs(args, parse_inputs(inputs), outputs)
    return Study(args.study, inputs, outputs=outputs, **settings)
