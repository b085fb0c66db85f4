"""Table files: one reader, one writer, and the inputs file. `docs/tables.md` gives the formats."""
