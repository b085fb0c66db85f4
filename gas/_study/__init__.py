"""What users call: `analyze`, `Study` and `analyze_samples`, and the `Analysis` that they get.

`analyze` runs the model in one `loop`, whereas `Study` hands the points to the user. A `campaign`
keeps the rounds of either in a file. A table needs no rounds, and goes through `tables`.
"""
