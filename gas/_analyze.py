"""The whole job in one call."""

from typing import Any

from gas._analysis import Analysis, conclude
from gas._model import Model
from gas._plan import Plan
from gas._rounds import History
from gas._sampling import draw_seed


def analyze(
    model_or_func: Any,
    inputs: Any = None,
    *,
    budget: int = 10_000,
    dim: int | None = None,
    rng: Any = None,
) -> Analysis:
    """Find the directions that drive a model, fit a surrogate on them, and estimate its mean.

    Parameters
    ----------
    model_or_func : Model or callable
        A plain function maps points ``(n, d)`` to values ``(n,)``, and needs `inputs`.
    inputs : int, sequence or mapping, optional
        As for `Model`.
    budget : int
        The most model runs to spend: at least 4·d + 52, and at most 10⁸.
    dim : int, optional
        The number of active directions. By default, held-out error chooses it, up to 8.
    rng : seed or Generator, optional

    Returns
    -------
    Analysis

    Warns
    -----
    AnalysisWarning
        If the model is constant, or no low-dimensional subspace was found.

    Examples
    --------
    >>> result = analyze(lambda x: (x[:, 0] + x[:, 1]) ** 2, 5, budget=2000, rng=0)
    >>> result.subspace.dim, round(result.mean.value, 1)
    (1, 2.0)
    """
    if isinstance(model_or_func, Model):
        if inputs is not None:
            raise TypeError("a Model already has its inputs; leave out the inputs argument")
        model = model_or_func
    elif inputs is None:
        raise TypeError("a plain function needs its inputs: analyze(func, inputs)")
    else:
        model = Model(model_or_func, inputs)
    plan = Plan.checked(model._inputs, model.outputs, budget, dim, draw_seed(rng))
    history: History = []
    with model._evaluator(plan.budget) as evaluator:
        while (round_ := plan.next_round(history)) is not None:
            history.append((round_, round_.run(evaluator)))
    return conclude(plan, history)
