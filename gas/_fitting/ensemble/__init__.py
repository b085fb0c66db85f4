"""The predictor: a weighted mean of several regression models, with conformal intervals.

No one kind of model suits every simulator, so several are fitted to the same runs, and their
held-out errors decide how much each counts. For each output the steps are:

1. **Views.** A view is one way to present the runs to a model: each input as it is, as a logarithm
   or as a normal score, perhaps with the surrogate's directions as further coordinates; and the
   output as it is or as a logarithm.
2. **Members.** A member is one function fitted in one view. There are three kinds: the surrogate's
   ridge polynomial refitted to all runs, sparse polynomial chaos expansions and a Gaussian process.
3. **Cross-validation.** A member's structure (its terms, length scales and directions) is found
   again without each fold, except for the surrogate's directions (see `views`). Its
   coefficients are validated by leaving out one block of runs at a time, in closed form.
   Where a member is less certain at points of the inputs' distribution than
   at any run, a tail error is added, since no held-out run can reveal errors there.
4. **Stacking.** The members get the non-negative weights that minimise the cross-validated error.
5. **Conformal intervals.** The held-out errors of the weighted mean are divided by a local scale,
   mainly the Gaussian process's variance. A quantile of the ratios gives a prediction interval.

A **field** is a curve or image of many outputs. Its principal components go through those steps.

Read `stacking` first, as it drives the fit. Then:

==================== ==========================================================================
`members`            what a fitted member is, and the protocol that a new kind must follow
`stack`              the weighted mean of members
`clipping`           the bounds of an output
`coordinates`        how the inputs are transformed
`views`              the training data, views, folds and tail errors
`blocks`             leaving out blocks of runs in closed form
`sparse`             the sparse chaos, and the search for its terms
`gaussian_process`   the Gaussian process, given its hyperparameters
`likelihood`         fitting those hyperparameters
`process_search`     choosing the process's covariance family and directions
`jumps`              finding jumps along one input, which become further coordinates
`packed`             all members in one kernel call, for a few points
`surrogate_member`   the surrogate itself, where it beats the other members
`conformal`          prediction intervals
`field`              many outputs
==================== ==========================================================================

Points are columns throughout. There are d inputs, k outputs and n runs, of which the first m sample
the inputs' distribution. `y` holds outputs in the user's units. In a view, `u` (q, n) holds the
transformed inputs and `t` (k, n) the transformed outputs. A constant marked "tuned" has no
derivation: it was set on the tuning models of ``make accuracy``.
"""
