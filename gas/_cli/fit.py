"""``gas fit``: analyse a table of runs that exist already."""

import dataclasses
import sys
from argparse import Namespace

from gas import analyze_samples
from gas._base.errors import warn
from gas._cli import files as tables
from gas._cli.results import Delivery
from gas._cli.tables import Table
from gas._cli.tables.source import fault, quote


def fit(args: Namespace) -> None:
    kept = {"the table of runs": args.runs, "the inputs file": args.inputs}
    delivery = Delivery.checked(args, kept)
    inputs = tables.read_inputs(args)
    table = tables.read_table(args, args.runs, [*args.output, *(inputs or ())])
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
    with tables.blaming(table):
        result = analyze_samples(x, y, inputs, dim=args.dim, rng=args.seed)
    notes = tuple(tables.with_lines(note, table) for note in result._notes)
    delivery.deliver(dataclasses.replace(result, _notes=notes), sys.stdout)


def _input_columns(table: Table, outputs: list[str]) -> list[str]:
    """Every other column of numbers."""
    names = [name for name in table.numeric_names if name not in outputs]
    if not names:
        raise fault(table.path, None, "no other column holds numbers; add one for each input")
    if left := [name for name in table.names if name not in names and name not in outputs]:
        warn(
            f"{table.path}: left out {', '.join(map(quote, left[:8]))}{', ...' * (len(left) > 8)}"
            ", as only columns of numbers can be inputs"
        )
    return names
