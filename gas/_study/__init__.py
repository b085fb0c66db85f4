"""Spending a budget of model runs: choosing the points, storing the runs, and concluding.

An analysis proceeds in rounds. The planner (``planning``) chooses a design from the runs so far,
the model is run at the design's points, and the last round leads to a result (``conclusion.py``).
`analyze` runs the model itself, whereas `Study` hands the points to the user. Checkpoints and
studies keep their rounds in a file (``store``). ``aimed_rounds.py`` asks an aim for the later
rounds. ``result.py`` holds the `Analysis` that users get, from these or from a table
(``tables.py``).
"""
