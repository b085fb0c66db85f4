"""Answers from a predictor: the standard deviation, quantiles, probabilities and Sobol' indices.

Each answer is computed from the predictor by quadrature, and then corrected with the residuals of
held-out runs, which also give its interval. `distribution` and `sobol` hold the estimators, helped
by `point_masses` and `pick_freeze`. `answers` and `indices` check the user's question and hold the
public results. `band` makes an output's probabilities and quantiles agree, and `drivers` describes
the cases beyond a limit.

A rare `event` is sampled by `rare`, and `tail` holds its chance as aimed runs have checked it.

`what_if` puts the same estimators to changed inputs, with `moved_runs`, the error that is `unseen`
by those, and `carried` for rare events.

A constant marked "tuned" has no derivation: it was set on the tuning models of ``make accuracy``.
"""
