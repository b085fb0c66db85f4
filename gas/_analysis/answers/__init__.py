"""Answers from a predictor: Sobol' indices, the deviation, quantiles and probabilities."""
