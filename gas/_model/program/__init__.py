"""A model that is an executable.

`program` checks the user's arguments, and `run` makes one run. `command` splits the command,
`case` lays out a run's folder, and `templates` fills in its decks. Afterwards `logs` searches what
the solver wrote, and `values` reads a number there, or says why the run has none.
"""
