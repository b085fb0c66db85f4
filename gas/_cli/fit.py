"""``gas fit``: analyse a table of runs that exist already."""

import sys
from argparse import Namespace

from gas._analysis.dataset import read_dataset
from gas._analysis.result import announced
from gas._analysis.samples import analyze_dataset
from gas._base.errors import warn
from gas._base.sampling import draw_seed
from gas._base.text import listed
from gas._cli import files
from gas._cli.results import Delivery
from gas._cli.tables.source import fault, quote
from gas._cli.tables.table import Table, read_table


def fit(args: Namespace) -> None:
    kept = {"the table of runs": args.runs, "the inputs file": args.inputs}
    delivery = Delivery.checked(args, kept)
    inputs = files.declared_inputs(args)
    table = read_table(args.runs, [*args.output, *(inputs or ())], **files.reading(args))
    outputs = [table.heading(name) for name in args.output]
    names = list(inputs) if inputs else _input_columns(table, outputs)
    for i, name in enumerate(outputs):
        if name in outputs[:i] or name in map(table.heading, names):
            raise ValueError(
                f"--output {name} is given twice, or is also an input; give each column one role"
            )
    x, y = (
        dict(zip(some, table.matrix(some, allow_missing=True).T, strict=True))
        for some in (names, outputs)
    )
    with files.blaming(table):
        dataset = read_dataset(x, y, inputs, None, lines=table.lines)
        result = announced(analyze_dataset(dataset, args.dim, draw_seed(args.seed), predict=True))
    delivery.deliver(result, sys.stdout)


def _input_columns(table: Table, outputs: list[str]) -> list[str]:
    """Every other column of numbers."""
    names = [name for name in table.numeric_names if name not in outputs]
    if not names:
        raise fault(table.path, None, "no other column holds numbers; add one for each input")
    if left := [name for name in table.names if name not in names and name not in outputs]:
        shown = listed([*map(quote, left)])
        warn(f"{table.path}: left out {shown}, as only columns of numbers can be inputs")
    return names
