"""``gas ask`` and ``gas extend``: the points that a study waits for, and its budget."""

import os
from argparse import Namespace
from typing import Any

from gas._base.records import unwrap
from gas._base.text import plural
from gas._cli.files import check_replaceable, declared_inputs, headings, input_columns, write_table
from gas._cli.output import console
from gas._cli.output.paths import check_outputs, check_writable, has_content
from gas._model.model import parse_outputs
from gas._study.study import Study

FINISHED = 3


def open_study(path: str, **options: Any) -> Study:
    """Open a study that exists."""
    if not has_content(path) and not os.path.isdir(path):
        raise ValueError(
            f"there is no study at {path}; check the name, or start one with: gas ask {path} "
            "--inputs FILE --budget N"
        )
    return Study(path, **options)


def ask(args: Namespace) -> int:
    check_outputs({"--to": args.to}, {"the study": args.study, "the inputs file": args.inputs})
    study = _study(args)
    header = headings(study.names, study.outputs)
    check_replaceable(args.to, header)
    ids, x = study.ask()
    # Also when there are none, so that no stale points are left to be run again.
    write_table(args.to, header, [ids, *input_columns(x, unwrap(study).plan.inputs)])
    if not len(ids):
        console.say(f"the study is finished; see: gas report {args.study}")
        return FINISHED
    if args.to is not None:
        console.say(f"wrote {plural(len(ids), 'point')} to {args.to}")
    return 0


def extend(args: Namespace) -> None:
    (study := open_study(args.study)).extend(args.budget)
    console.say(f"{unwrap(study).state()}; go on with gas ask, or gas run with this budget")


def _study(args: Namespace) -> Study:
    inputs, outputs = declared_inputs(args), parse_outputs(args.outputs)
    settings = {"budget": args.budget, "dim": args.dim, "rng": args.seed}
    if inputs is None or args.budget is None or has_content(args.study):
        outputs = outputs or open_study(args.study).outputs
        return open_study(args.study, inputs=inputs, outputs=outputs, **settings)

    for name in outputs or ():
        if name in inputs:
            raise ValueError(
                f"--outputs: {name!r} is also the name of an input, so a results file could not "
                "tell their columns apart; rename one"
            )
    check_writable("the study", args.study)
    check_replaceable(args.to, headings(tuple(inputs), outputs))
    return Study(args.study, inputs, outputs=outputs, **settings)
