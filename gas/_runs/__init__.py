"""The record of what was run, and the checks that runs pass before anything is fitted to them.

`runs` defines the record. The user's `earlier` runs and `tables` enter here. `markers` and
`heavy_tails` judge the values.
"""
