"""Choosing the runs that answer an aim.

`rounds` divides the budget into rounds, and asks a `Strategy` for the points of each. `limit` is
the strategy for a probability or a quantile, and `extreme` that for a minimum or a maximum. Both
follow a `guide`: a predictor that is fitted again before each round, and judged where it matters.
`ties` prepares values that lie exactly at a limit for that fit.

To add a kind of aim, write a module with such a strategy, and name it in `rounds.STRATEGIES`.
"""
