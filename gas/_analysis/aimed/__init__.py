"""What aimed runs are for, and what they show.

- `aim` is the question: a probability, a quantile or an extreme.
- `rare` samples the inputs of a rare event, with a cheap function in place of the model.
- `tail` corrects the predictor's probability by the runs that checked it.

`gas._study.aiming` chooses the runs, and `gas._analysis.extremes` finds the best of them.
"""
