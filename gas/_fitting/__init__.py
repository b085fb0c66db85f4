"""Functions fitted to runs. Nothing here runs a model."""
