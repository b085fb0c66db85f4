"""What is concluded from runs: the record of a result, its answers and its warnings.

This layer never runs a model. Its runs come from `_study`, or from the user's table (`samples`).
"""
