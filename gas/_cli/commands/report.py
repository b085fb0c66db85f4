"""``gas report`` and ``gas predict``: use a finished study or a saved analysis."""

import sys
from argparse import Namespace
from contextlib import suppress

from gas._analysis import predictor
from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.storage.saved import read_analysis
from gas._base.files import is_study
from gas._base.records import unwrap
from gas._cli import files
from gas._cli.output import console
from gas._cli.output.paths import check_outputs
from gas._cli.output.results import Delivery
from gas._cli.tables.table import read_table
from gas._fitting.polynomial import surrogate
from gas._study.study import Study


def report(args: Namespace) -> None:
    delivery = Delivery.checked(args, {"the file to report on": args.source})
    delivery.deliver(_analysis(args.source), sys.stdout)


def predict(args: Namespace) -> None:
    kept = {"the study or analysis": args.source, "the file of points": args.points}
    check_outputs({"--to": args.to}, kept)
    result = _analysis(args.source)
    names, outputs = result.subspace.inputs.names, result.subspace.outputs
    label = files.headings(names, outputs)[0]
    table = read_table(
        args.points, [label, *names], namer=files.in_order(names), **files.reading(args)
    )
    inputs = result.subspace.inputs
    given = [name for name, free in zip(names, inputs.free, strict=True) if free or name in table]
    x = inputs.points(dict(zip(given, table.matrix(given).T, strict=True)))
    header, columns = list(names), list(x.T)
    if label in table:
        with suppress(ValueError):  # labels that are no whole numbers are just another column
            header, columns = [label, *header], [table.integers(label), *columns]
    # The prefix keeps predictions from ever passing for runs of the model.
    header += files.free_names(
        [f"predicted_{name}" for name in outputs or ()] or ["predicted"], "_", header
    )
    files.check_replaceable(args.to, header)
    with files.blaming(table.path):
        if result.predictor is None:
            y = surrogate.predict_rows(result.surrogate, x, table.lines)
        else:
            y = predictor.predict_rows(result.predictor, x, table.lines)
    files.write_table(args.to, header, [*columns, *y.reshape(len(x), -1).T])


def _analysis(path: str) -> AnalysisRecord:
    if is_study(path):
        study = Study(path)
        if not study.done:
            raise ValueError(
                f"the study {path} is not finished: {unwrap(study).state()}; go on with "
                "gas ask and gas tell, or repeat the gas run that began it"
            )
        return unwrap(study).result()
    result = read_analysis(path)
    console.announce(result.diagnostics)
    return result
