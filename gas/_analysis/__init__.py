"""What is concluded from runs: the result, its answers and warnings, and the file that saves it.

This layer never runs a model. Its runs come from `_study`, or from the user's table (`samples`).
"""
