"""``gas report`` and ``gas predict`` use a finished study or a saved analysis, and run no model."""

from argparse import Namespace
from contextlib import suppress

from gas._answers import prediction
from gas._answers.analysis_record import AnalysisRecord
from gas._base.files import is_study
from gas._base.records import unwrap
from gas._cli import files
from gas._cli.output import console
from gas._cli.output.paths import check_destinations
from gas._cli.output.results import ResultWriter
from gas._cli.tables.table import read_table
from gas._fitting.polynomial import surrogate
from gas._storage.saved import read_analysis
from gas._study.study import Study


def report(args: Namespace) -> None:
    writer = ResultWriter(args, {"the file to report on": args.source})
    writer.write(_load(args))


def predict(args: Namespace) -> None:
    protected = {"the study or analysis": args.source, "the file of points": args.points}
    check_destinations({"--to": args.to}, protected)
    result = _load(args)
    inputs = result.subspace.inputs
    outputs = result.subspace.outputs
    id_name, *names = expected = files.points_header(inputs.names, outputs)
    namer = files.namer_by_width(names)
    table = read_table(
        args.points, expected, namer=namer, keep_summaries=True, **files.read_options(args)
    )
    x = files.read_points(table, inputs)
    header = list(names)
    columns = files.point_columns(inputs, x)
    if id_name in table:
        with suppress(ValueError):  # ids are copied only if they are whole numbers
            columns.insert(0, table.integers(id_name))
            header.insert(0, id_name)
    # The prefix keeps predictions from being mistaken for runs of the model.
    predicted = [f"predicted_{name}" for name in outputs] if outputs else ["predicted"]
    header += files.unique_names(predicted, "_", header)
    files.check_replaceable(args.to, header)
    with files.naming_file(table.path):
        if result.predictor is None:
            y = surrogate.predict_rows(result.surrogate, x, table.lines)
        else:
            y = prediction.predict_rows(result.predictor, x, table.lines)
    files.write_table(args.to, header, [*columns, *y.reshape(len(x), -1).T])


def _load(args: Namespace) -> AnalysisRecord:
    """Return the analysis in a finished study or a saved file, and issue its warnings."""
    if is_study(path := args.source):
        study = Study(path, predictor=not args.no_predictor)
        if not study.done:
            raise ValueError(
                f"the study {path} is not finished: {unwrap(study).state()}; go on with "
                "gas ask and gas tell, or repeat the gas run that began it"
            )
        return unwrap(study).result()
    result = read_analysis(path)
    console.warn_of(result.diagnostics)
    return result
