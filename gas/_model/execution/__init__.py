"""Running the user's function: batches, failed runs, workers and progress.

The rest of the package asks an `Evaluator` (``evaluation.py``) for the values at some points. The
evaluator either calls the function in this process, through a `Caller` (``calls.py``), or passes
the points to a `Dispatcher` (``executors.py``). The dispatcher sends tasks (``remote.py``) to the
user's executor, to a Dask cluster (``dask.py``) or to processes that gas starts (``workers.py``),
which are sent the model only once (``shipping.py``). Workers and programs alike are timed and
killed as a `ProcessTree` (``processes.py``).
"""
