"""Aims: questions that choose the runs. No code outside this folder asks which kind an aim is.

`aim` says what every aim can do. `limits` holds the probability and the quantile, and `extremes`
the minimum and the maximum. `calibration` leaves its work to `gas._calibration`. The others have a
search for its next runs, which follows a `guide`: a predictor that is fitted again before each
round, and judged where it matters. `ties` prepares values that lie exactly at a limit for that fit.

To add a kind of aim, write a module with a subclass of `Aim`, name the class in `kinds`, and give
it a function in `gas.aim`.
"""
