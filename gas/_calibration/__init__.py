"""The inputs that agree with measurements: Bayesian calibration from few runs.

The outputs that have `measurements` are fitted by an `emulator`, which is most accurate where they
fit the data. The `likelihood` adds its error to the noise, and the `sampler` draws from the result.
`calibrator` puts these together, and chooses further runs. The `finding` is what a result keeps.

A constant marked "tuned" has no derivation: it was set on the tuning problems of ``make accuracy``.
"""
