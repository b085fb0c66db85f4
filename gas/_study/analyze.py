"""`analyze`: the whole analysis in one call. `loop` does the work."""

import os
from typing import Any

from gas._base.checks import flag
from gas._base.errors import ModelError, add_sentence
from gas._base.records import unwrap, wrap
from gas._base.text import plural
from gas._model.model import Model
from gas._planning.planner import DEFAULT_BUDGET
from gas._study.contradiction import ContradictedRuns
from gas._study.loop import run_analysis
from gas._study.result import Analysis
from gas._study.settings import Settings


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
        help the fits, but are not taken for a sample of the inputs. Those outside the inputs'
        ranges help only the predictor.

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
    settings = Settings(budget, dim, rng, aim, runs)
    try:
        return wrap(run_analysis(unwrap(model), settings, checkpoint, predictor))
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
    if checkpoint is not None and not isinstance(error, ContradictedRuns):
        error.add_note(f"Finished runs are kept in '{checkpoint}'; repeat the call to resume.")
