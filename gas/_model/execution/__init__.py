"""Running the user's function: batches, failed runs, workers and progress."""
