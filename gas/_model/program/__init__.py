"""A model that is an executable.

`program` checks the user's arguments, and `run` makes one run. `command` splits the command,
`case` lays out a run's folder, and `templates` fills in its decks. Afterwards `logs` searches what
the solver wrote, `values` reads a number there, and `iterates` notices if it is not the last.
"""
