"""Choosing the points to run, round by round, and concluding from their values.

A `history` holds the finished `rounds`. From it, `steps` gives the next round or the result. The
`planner` chooses the rounds that describe the model, and `aimed_rounds` asks an aim for the rest.
"""
