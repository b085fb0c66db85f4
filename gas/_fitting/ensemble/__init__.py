"""The predictor's members, and how they are weighted."""
