"""Table files: one reader, one writer, and the inputs file. `docs/tables.md` gives the formats."""

from gas._cli.tables.inputs import read_inputs
from gas._cli.tables.table import Table, read_table
from gas._cli.tables.writer import save_csv, write_csv

__all__ = ["Table", "read_inputs", "read_table", "save_csv", "write_csv"]
