"""`analyze`: the whole analysis in one call.

It asks the planner for a design, runs the model at the design's points, and repeats until the
budget is spent. With a checkpoint, a `Campaign` does the planning and stores every run.
"""

import functools
import os
from typing import Any

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord, issue_warnings, with_seed
from gas._analysis.result import Analysis
from gas._base.checks import flag, whole_number
from gas._base.files import checked_path
from gas._base.records import unwrap, wrap
from gas._base.sampling import draw_seed, repeatable
from gas._model.execution.evaluation import Evaluator, Simulator
from gas._model.model import Model
from gas._study.planning.designs import Design, SweepDesign
from gas._study.planning.history import History
from gas._study.planning.planner import DEFAULT_BUDGET, checked_plan, next_design
from gas._study.store.campaign import Campaign, large_blocks
from gas._subspace.quotients import sweep_values


def analyze(
    model_or_func: Any,
    inputs: Any = None,
    *,
    budget: int = DEFAULT_BUDGET,
    dim: int | None = None,
    rng: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    predictor: bool = True,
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
        seed is refused; `Study.extend` raises its budget.
        The budget times the number of inputs may be at most 2²⁹.
    predictor : bool
        Whether to fit `Analysis.predictor`, which takes seconds and sharpens the mean. The runs,
        the subspace and the surrogate are the same either way.

    Returns
    -------
    Analysis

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
    return wrap(run_analysis(unwrap(model), budget, dim, rng, checkpoint, predictor))


def run_analysis(
    model: Simulator, budget: Any, dim: Any, rng: Any, checkpoint: Any, predictor: bool = True
) -> AnalysisRecord:
    """Do the work of `analyze`, on internal records."""
    if checkpoint is not None:
        return _run_with_checkpoint(model, checkpoint, budget, dim, rng, predictor)
    rng = repeatable(rng)
    history = History(checked_plan(model.inputs, model.caller.outputs, budget, dim, draw_seed(rng)))
    with Evaluator(model.varying(), history.plan.budget) as evaluator:
        while (design := next_design(history)) is not None:
            history.rounds.append((design, _run_design(design, evaluator)))
        result = history.concluded(evaluator.first_failure)
        evaluator.failures = 0  # the result warns of them, so the evaluator must not
    if predictor:
        result = history.with_predictor(result, model.progress)
    return issue_warnings(with_seed(history.delivered(result, history.points), rng))


def _run_design(design: Design, evaluator: Evaluator) -> np.ndarray:
    """Run a design's points, and return their values (runs, k).

    The array is row-major, as in a study, so that sums have the same rounding in both.
    """
    chunks = design.points(evaluator.inputs)
    if evaluator.simulator.is_remote:
        chunks = large_blocks(chunks)
    elif isinstance(design, SweepDesign):  # a faster way, which does not copy the points
        return np.ascontiguousarray(sweep_values(design.layout(evaluator.inputs), evaluator))
    return np.concatenate([evaluator.at(x) for x in chunks])


def _run_with_checkpoint(
    model: Simulator, path: Any, budget: Any, dim: Any, rng: Any, predictor: bool
) -> AnalysisRecord:
    """Run an analysis whose runs are stored at `path`, resuming it if the file exists."""
    campaign = Campaign.start(checked_path(path), model, whole_number("budget", budget), dim, rng)
    if dim is None and campaign.plan.dim is not None:
        raise campaign.setting_mismatch("dim", campaign.plan.dim, None)
    campaign.predictor, campaign.progress = predictor, model.progress

    def save(ids: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        try:
            campaign.record(ids[rows], values)
        except KeyboardInterrupt:  # the write was rolled back, so repeat it before stopping
            campaign.record(ids[rows], values)
            raise

    earlier_runs = int(campaign.store.finished_runs().sum())
    evaluator = Evaluator(model, campaign.plan.budget, earlier_runs=earlier_runs)
    try:
        with evaluator:
            while campaign.advance(evaluator.first_failure):
                for ids, x in campaign.outstanding():
                    evaluator.at(x, functools.partial(save, ids))
            evaluator.failures = 0  # the result warns of them, and of those in earlier calls
    except BaseException as error:
        error.add_note(f"Finished runs are kept in '{campaign.path}'; repeat the call to resume.")
        raise
    return campaign.result()
