"""The two files, in every released format version. ``docs/formats.md`` describes them.

A saved analysis is an `archive` of records, under their stored `names`, which `saved` reads. A
study is an SQLite `database` with `checksums`. `study_rows` turns its rows into plans and designs,
and `study_store` keeps track of its runs.
"""
