"""Answers from a predictor: the standard deviation, quantiles, probabilities and Sobol' indices.

Each answer is computed from the predictor by quadrature, and then corrected with the residuals of
held-out runs, which also give its interval. `distribution` and `sobol` hold the estimators, helped
by `point_masses` and `pick_freeze`. `answers` and `indices` check the user's question, and `answer`
holds and prints the result. `band` makes an output's probabilities and quantiles agree, `drivers`
describes the cases beyond a limit, and `any_limit` joins several limits.

A rare `event` is sampled by `rare`, and `tail` holds its chance as aimed runs have checked it.

`what_if` puts the same estimators to changed inputs, with `moved_runs`, the error that is `unseen`
by those, and `carried` for rare events. `given` prints those answers beside the plain ones.

All start from an `analysis_record`, or from a `selection` of its outputs.

A constant marked "tuned" has no derivation: it was set on the tuning models of ``make accuracy``.
"""
