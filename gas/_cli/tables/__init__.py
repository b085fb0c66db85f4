"""Reading and writing table files. ``docs/tables.md`` describes the formats.

A file is read in stages: `source` decodes it into lines (`workbook` does so for Excel), `rows`
splits the lines into cells, and `numerals` converts cells to numbers. On top of these, `header` and
`table` read a table of runs, and `inputs`, `entries` and `families` read an inputs file. Whatever
could be read in two ways is refused, never guessed.
"""
