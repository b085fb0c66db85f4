"""The two file formats: a saved analysis, and a study of runs in progress."""

from gas._storage.database import is_study
from gas._storage.saved import load, save

__all__ = ["is_study", "load", "save"]
