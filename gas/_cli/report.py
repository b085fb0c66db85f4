"""``gas report`` and ``gas predict``: use a finished study or a saved analysis."""

import sys
from argparse import Namespace
from contextlib import suppress

from gas._analysis.result import Analysis
from gas._analysis.saved import load
from gas._base.errors import warn
from gas._cli import files as tables
from gas._cli.paths import check_outputs
from gas._cli.results import Delivery, output_names
from gas._study.database import is_study
from gas._study.study import Study


def report(args: Namespace) -> None:
    delivery = Delivery.checked(args, {"the file to report on": args.source})
    delivery.deliver(_analysis(args.source), sys.stdout)


def predict(args: Namespace) -> None:
    kept = {"the study or analysis": args.source, "the file of points": args.points}
    check_outputs({"--to": args.to}, kept)
    result = _analysis(args.source)
    names, outputs = result.subspace.names, output_names(result)
    label = tables.id_name(names + (outputs or ()))
    table = tables.read_table(args, args.points, [label, *names])
    x = table.matrix(names)
    header, columns = list(names), list(x.T)
    if label in table:
        with suppress(ValueError):  # labels that are no whole numbers are just another column
            header, columns = [label, *header], [table.integers(label), *columns]
    # The prefix keeps predictions from ever passing for runs of the model.
    for name in [f"predicted_{name}" for name in outputs or ()] or ["predicted"]:
        header.append(tables.free_name(name, "_", header))
    tables.check_replaceable(args.to, header)
    with tables.blaming(table):
        y = result.surrogate(x).reshape(len(x), -1)
    tables.write_table(args.to, header, [*columns, *y.T])


def _analysis(path: str) -> Analysis:
    if is_study(path):
        study = Study(path)
        if not study.done:
            raise ValueError(
                f"the study {path} is not finished: {study._state()}; go on with gas ask and "
                "gas tell, or repeat the gas run that began it"
            )
        return study.result()
    result = load(path)
    for note in result._notes:
        warn(note)
    return result
