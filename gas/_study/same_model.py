"""Making sure that a study is resumed with the model that began it.

A study keeps the fingerprints of its model. If the model's fingerprint is a new one, a stored point
is run again, and the study goes on only if the two values agree to within the model's noise. That
run is not recorded, and is the one exception to the budget.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gas._base.errors import Message, ModelError, Option
from gas._base.values import spread
from gas._model.execution.evaluation import Evaluator, Simulator
from gas._model.fingerprint import fingerprint
from gas._model.program.run import Job
from gas._runs.tables.dataset import read_dataset
from gas._storage.study_store import StudyStore
from gas._study.tables.conclusion import analyze_dataset

# Another machine may round differently, and a solver may stop an iteration later. Values that agree
# to this share of the output's deviation, or to the second share of their size, are the same.
_SAME_BY_DEVIATION = 1e-6
_SAME_BY_SIZE = 1e-12
# Two runs of a noisy model differ by √2 deviations of the noise. This allows five times that.
_NOISE_ALLOWANCE = 5 * 2**0.5
# A poor fit cannot tell noise from a rough model. Unless the model was declared noisy, its noise is
# taken to be at most this share of the output's deviation, so that a large change is still refused.
_UNDECLARED_NOISE = 0.25
_FITTED_RUNS = 300  # which estimate the noise well enough, in about a second
_FITTED_OUTPUTS = 4  # those that have changed most


@contextlib.contextmanager
def same_model(store: StudyStore, model: Simulator) -> Iterator[None]:
    """Refuse a `model` that differs from the study's, and otherwise let the block run it."""
    before = fingerprint(model.caller.func)
    with store.transaction() as db:
        known = store.fingerprints(db)
        ids = np.flatnonzero(store.finished_runs() & ~np.isnan(store.values[:, 0]))
        ids = ids[ids >= store.given]
        will_run = not (store.finished and store.known.all())
    is_doubted = bool(known and before not in known and len(ids))
    if is_doubted:
        _repeat_a_run(store, model, ids)
    if not (is_doubted or will_run):
        yield
        return
    _accept(store, before)
    try:
        yield
    finally:
        # A function may change what it closes over, such as a cache, just by running.
        if not isinstance(model.caller.func, Job):
            _accept(store, fingerprint(model.caller.func))


def _repeat_a_run(store: StudyStore, model: Simulator, ids: np.ndarray) -> None:
    """Run one of the runs `ids` again, and raise an error unless it gives the stored values."""
    run = _telling_run(ids, store.values[ids])
    point = store.point(run)
    old = store.values[run]
    problem = f"the model has changed since the study '{store.path}' was made"
    restart = Option("checkpoint")
    advice = Message(
        "The study was left as it is. Restore the model to resume it, or start afresh with another "
        "file name for ",
        restart,
    )
    caller = replace(model.caller, drop_failures=False)
    try:
        with Evaluator(replace(model, caller=caller, progress=False), 1) as evaluator:
            new = evaluator.at(point[None])[0]
    except ModelError as error:
        cause = repr(error.__cause__) if error.__cause__ else "no number"
        failure = f"it now fails at {store.plan.inputs.describe(point)}, with {cause}"
        raise ModelError(Message(f"{problem}: {failure}. ", advice)) from error
    if (output := _changed_output(store, ids, old, new)) is not None:
        name = f"'{store.plan.outputs[output]}' = " if store.plan.outputs else ""
        change = f"it gave {name}{old[output]:.10g}, and now gives {new[output]:.10g}"
        where = store.plan.inputs.describe(point)
        raise ValueError(Message(f"{problem}: at {where} {change}. ", advice))


def _accept(store: StudyStore, digest: str) -> None:
    """Record a fingerprint of the study's model. A study that cannot be written goes on without."""
    with contextlib.suppress(OSError, ValueError), store.transaction(write=True) as db:
        store.add_fingerprint(db, digest)


def _telling_run(ids: np.ndarray, y: np.ndarray) -> int:
    """Choose a run with large values, which shows a change of scale, but not one at a cap."""
    sizes = (np.abs(y) / np.maximum(np.abs(y).max(axis=0), 1e-300)).sum(axis=1)
    first_rows = np.unique(sizes, return_index=True)[1]
    return int(ids[first_rows[9 * len(first_rows) // 10]])


def _changed_output(
    store: StudyStore, ids: np.ndarray, old: np.ndarray, new: np.ndarray
) -> int | None:
    """The position of an output that differs by more than rounding and noise, if there is one."""
    deviations = spread(store.values[ids])
    changes = np.abs(new - old)
    rounding = _SAME_BY_DEVIATION * deviations + _SAME_BY_SIZE * np.abs(old)
    differing = np.flatnonzero(changes > rounding)
    relative = changes[differing] / np.maximum(deviations, rounding + 1e-300)[differing]
    for output in differing[np.argsort(-relative)][:_FITTED_OUTPUTS]:
        if changes[output] > _NOISE_ALLOWANCE * _greatest_noise(store, ids, output):
            return int(output)
    return None


def _greatest_noise(store: StudyStore, ids: np.ndarray, output: int) -> float:
    """The largest deviation of noise that the runs allow: all that a fit leaves unexplained."""
    if store.plan.noisy is False:
        return 0.0
    ids = ids[:: -(-len(ids) // _FITTED_RUNS)]
    y = store.values[ids, output]
    if len(y) < 3:  # too few to show any noise, so allow a tenth of the value
        return float(np.abs(y).max() / 10)
    unexplained = 1.0
    with contextlib.suppress(ValueError):  # the runs are too few to fit
        table = read_dataset(
            store.points(ids), y, None, None, failure_values=store.plan.failure_values
        )
        predictor = analyze_dataset(table, None, seed=0, predict=True).predictor
        assert predictor is not None
        unexplained = predictor.unexplained
    most = 1.0 if store.plan.noisy else _UNDECLARED_NOISE
    return float(y.std(ddof=1) * min(most, unexplained**0.5))
