"""From runs to a fit. Nothing here runs a model.

`training` arranges the runs. The `ridge` search finds their directions, along which a `polynomial`
is the surrogate. `fit` then makes the `predictor`, an `ensemble` of several kinds of function,
perhaps with runs from `outside` the inputs. Its answers rest on the runs that were `held_out` of
it.
"""
