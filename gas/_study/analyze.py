"""`analyze`: the whole analysis in one call.

It asks the planner for a design, runs the model at the design's points, and repeats until the
budget is spent. With a checkpoint, a `Campaign` does the planning and stores every run.
Any exception that leaves the analysis carries the runs that had finished.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gas._aims.aim import Aim
from gas._analysis.analysis_record import (
    MAX_KEPT_NUMBERS,
    AnalysisRecord,
    Runs,
    issue_warnings,
    with_seed,
)
from gas._base.checks import flag, whole_number
from gas._base.errors import Message, ModelError, Option, add_sentence
from gas._base.files import checked_path
from gas._base.records import unwrap, wrap
from gas._base.sampling import draw_seed, repeatable
from gas._base.text import plural
from gas._base.values import per_output
from gas._model.execution.calls import NO_RESULT
from gas._model.execution.evaluation import Evaluator, Simulator
from gas._model.execution.repeats import Repeats
from gas._model.model import Model
from gas._study.planning.designs import Design, SweepDesign
from gas._study.planning.history import History, Plan
from gas._study.planning.planner import DEFAULT_BUDGET, checked_plan
from gas._study.result import Analysis
from gas._study.same_model import same_model
from gas._study.steps import concluded, given_round, next_design
from gas._study.store.campaign import Campaign, Settings, large_blocks
from gas._subspace.quotients import sweep_values

# Points in chunks (n, d), and the values (runs, k) at all of them, with `NO_RESULT` for a gap.
_PartialRuns = tuple[Iterator[np.ndarray], np.ndarray]


def analyze(
    model_or_func: Any,
    inputs: Any = None,
    *,
    budget: int = DEFAULT_BUDGET,
    dim: int | None = None,
    rng: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    predictor: bool = True,
    aim: Any = None,
    runs: Any = None,
) -> Analysis:
    """Find the directions that drive a model, fit surrogates to it, and estimate its mean.

    Parameters
    ----------
    model_or_func : Model or callable
        A plain function maps points ``(n, d)`` to values ``(n,)``, and needs `inputs`.
    inputs : int, sequence or mapping, optional
        As for `Model`.
    budget : int
        The most model runs to spend: at least 2·d + 20, and 6 more for each `dim` past 3. At
        most 10⁸.
    dim : int, optional
        The number of active directions. By default, held-out error chooses it, up to 8.
    rng : seed or Generator, optional
    checkpoint : str or path, optional
        A `Study` file that records runs as they finish. If it exists, the analysis resumes from
        it, and ``rng=None`` takes its seed. One made with other inputs, outputs, budget, dim or
        seed is refused; `Study.extend` raises its budget. If the model has been edited, one stored
        point is run again, outside the budget, and another value is refused too.
        The budget times the number of inputs may be at most 2²⁹.
    predictor : bool
        Whether to fit `Analysis.predictor`, which takes seconds and sharpens the mean. The runs,
        the subspace and the surrogate are the same either way.
    aim : optional
        A question from `gas.aim`, such as ``gas.aim.probability(above=3)``. About four fifths of
        the budget, and at most 1,000 runs, then go where they answer it best. It needs a budget of
        d + 55, and 200 or 4·d is advisable. At most 500 inputs.
    runs : Runs or (x, y), optional
        Up to 16,384 earlier runs of this model, such as ``result.runs``. They cost no budget and
        help the fits, but are not taken for a sample of the inputs.

    Returns
    -------
    Analysis

    Raises
    ------
    ModelError
        If the model fails. Its `runs` are the runs that had finished. Any other exception that
        stops the analysis, such as `KeyboardInterrupt`, is given the same attribute.

    Warns
    -----
    AnalysisWarning
        For each reason to doubt the result. `Analysis.diagnostics` keeps them, with their codes.

    References
    ----------
    Ruilong Yue and Giray Ökten (2023). The Global Active Subspace Method. arXiv:2304.14142.

    Examples
    --------
    >>> result = analyze(lambda x: (x[:, 0] + x[:, 1]) ** 2, 5, budget=2000, rng=0)
    >>> result.subspace.dim, round(result.mean.value, 1)
    (1, 2.0)
    """
    is_model = isinstance(model_or_func, Model)
    if is_model and inputs is not None:
        raise TypeError("a Model already has its inputs; leave out the inputs argument")
    if not is_model and inputs is None:
        raise TypeError("a plain function needs its inputs: analyze(func, inputs)")
    model = model_or_func if is_model else Model(model_or_func, inputs)
    predictor = flag("predictor", predictor)
    try:
        return wrap(run_analysis(unwrap(model), budget, dim, rng, checkpoint, predictor, aim, runs))
    except BaseException as error:
        _explain_runs(error, checkpoint)
        raise


def _explain_runs(error: BaseException, checkpoint: Any) -> None:
    """Say how to get the runs of an `error`. The command line has its own words for this."""
    if "runs" not in vars(error):  # the arguments were refused
        return
    if (runs := vars(error)["runs"]) is None or len(runs.x):
        advice = "The finished runs could not be attached to this exception."
        if runs is not None:
            advice = (
                f"This exception holds {plural(len(runs.x), 'finished run')}: catch it and read "
                "error.runs.x and error.runs.y, or at a prompt use sys.last_value.runs."
            )
        if checkpoint is None:
            advice += " With checkpoint=, runs are saved to a file and the analysis can be resumed."
        if isinstance(error, ModelError):
            add_sentence(error, advice)
        else:
            error.add_note(advice)
    if checkpoint is not None:
        error.add_note(f"Finished runs are kept in '{checkpoint}'; repeat the call to resume.")


def _finished_runs(model: Simulator, chunks: Iterator[np.ndarray], y: np.ndarray) -> Runs | None:
    """Return the runs that have a result in `y` (runs, k), given all points in `chunks` (n, d)."""
    rows = np.flatnonzero(finished := y[:, 0] != NO_RESULT)
    if len(rows) * (model.inputs.d + y.shape[1]) > MAX_KEPT_NUMBERS:
        return None
    parts = [np.empty((0, model.inputs.d))]
    start = 0
    while finished[start:].any():
        chunk = next(chunks)
        parts.append(chunk[finished[start : start + len(chunk)]])
        start += len(chunk)
    x = np.concatenate(parts)
    if model.inputs.varying.discrete and not model.noisy:  # a repeat has a value, but was not run
        first_rows = Repeats().add(np.hstack([x, y[rows]]))[1]
        if len(first_rows) == len(Repeats().add(x)[1]):  # otherwise the model has proved noisy
            x = x[first_rows]
            rows = rows[first_rows]
    return Runs(x, per_output(y[rows], model.caller.outputs))


@contextlib.contextmanager
def _attaching_runs(model: Simulator, so_far: Callable[[], _PartialRuns]) -> Iterator[None]:
    """Give any exception in the block the attribute `runs`, from the points and values `so_far`."""
    try:
        yield
    except BaseException as error:
        vars(error)["runs"] = None
        with contextlib.suppress(Exception):  # the original error matters more
            vars(error)["runs"] = _finished_runs(model, *so_far())
        raise


def run_analysis(
    model: Simulator, budget: Any, dim: Any, rng: Any, checkpoint: Any, predictor: bool = True,
    aim: Any = None, runs: Any = None,
) -> AnalysisRecord:  # fmt: skip
    """Do the work of `analyze`, on internal records."""
    if not predictor and isinstance(aim, Aim) and aim.needs_predictor:
        raise ValueError(
            Message(
                f"{aim!r} needs the predictor; leave out ",
                Option("no_predictor", python="predictor=False"),
            )
        )
    if checkpoint is not None:
        settings = Settings(whole_number("budget", budget), dim, rng, aim, runs)
        return _run_with_checkpoint(model, checkpoint, settings, predictor)
    rng = repeatable(rng)
    plan = Plan(model.inputs, model.caller.outputs, budget, dim, draw_seed(rng), model.noisy, aim)
    history = History(checked_plan(plan))
    given = given_round(runs, plan)
    varying = model.varying()
    begun: list[tuple[Design, np.ndarray]] = []  # the rounds, of which the last may be unfinished

    def so_far() -> _PartialRuns:
        chunks = (x for design, _ in begun for x in design.points(varying.inputs))
        y = np.concatenate([np.empty((0, model.caller.width)), *(values for _, values in begun)])
        return map(model.inputs.with_fixed, chunks), y

    with _attaching_runs(model, so_far):
        with Evaluator(varying, history.budget, salvage=True) as evaluator:
            if given is not None:
                history.rounds.append(given)
                begun.append(given)
                evaluator.remember(next(given[0].points(varying.inputs)), given[1])
            while (design := next_design(history)) is not None:
                values = np.full((design.count(varying.inputs), model.caller.width), NO_RESULT)
                begun.append((design, values))
                _run_design(design, evaluator, values)
                history.rounds.append((design, values))
            result = concluded(history, evaluator.first_failure)
            evaluator.failures = 0  # the result warns of them, so the evaluator must not
        if predictor:
            result = history.with_predictor(result, model.progress)
        return issue_warnings(with_seed(history.delivered(result, history.points), rng))


def _run_design(design: Design, evaluator: Evaluator, out: np.ndarray) -> None:
    """Run a design's points, and write their values to `out` (runs, k)."""
    chunks = design.points(evaluator.inputs)
    start = 0
    evaluator.run_repeats = design.noisy
    if evaluator.simulator.is_remote:
        chunks = large_blocks(chunks)
    elif isinstance(design, SweepDesign):  # a faster way, which does not copy the points
        sweep_values(design.layout(evaluator.inputs), evaluator, out)
        return
    for x in chunks:
        evaluator.fill(x, out[start : start + len(x)])
        start += len(x)


def _run_with_checkpoint(
    model: Simulator, path: Any, settings: Settings, predictor: bool
) -> AnalysisRecord:
    """Run an analysis whose runs are stored at `path`, resuming it if the file exists."""
    campaign = Campaign.start(checked_path(path), model, settings)
    if settings.dim is None and campaign.plan.dim is not None:
        raise campaign.setting_mismatch("dim", campaign.plan.dim, None)
    campaign.predictor, campaign.progress = predictor, model.progress

    def save(ids: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        try:
            campaign.record(ids[rows], values)
        except KeyboardInterrupt:  # the write was rolled back, so repeat it before stopping
            campaign.record(ids[rows], values)
            raise

    store = campaign.store
    # The ids and values of this call's runs. The file lacks any whose write failed, and forgets
    # any that it wants run again.
    begun: list[tuple[np.ndarray, np.ndarray]] = []

    def so_far() -> _PartialRuns:
        with store.transaction():
            y = np.where(store.finished_runs()[:, None], store.values, NO_RESULT)
        for ids, values in begun:
            y[ids] = np.where(values == NO_RESULT, y[ids], values)
        return map(store.block, list(store.blocks)), y

    earlier_runs = int(store.finished_runs().sum()) - store.given
    with same_model(store, model), _attaching_runs(model, so_far):
        budget = campaign.plan.budget
        with Evaluator(model, budget, earlier_runs=earlier_runs, salvage=True) as evaluator:
            while campaign.advance(evaluator.first_failure):
                for ids, x in campaign.outstanding():
                    values = np.full((len(x), model.caller.width), NO_RESULT)
                    begun.append((ids, values))
                    evaluator.fill(x, values, functools.partial(save, ids))
            evaluator.failures = 0  # the result warns of them, and of those in earlier calls
        return campaign.result()
