"""Refinement of a subspace by further sweeps in its own frame."""

from typing import Any

from gas._base.checks import whole_number
from gas._base.sampling import draw_points, draw_seed, sobol_shifts, substream
from gas._model.model import Model
from gas._subspace.quotients import MAX_KEPT, measured_gammas, sweep_values
from gas._subspace.rotation import FIRST_SHRINK, Bearing, turned
from gas._subspace.subspace import Subspace, require_match
from gas._subspace.sweep import Layout, Sweep

_SETTLED = 0.5  # a turn of this many standard errors is no turn


def refine(
    model: Model, subspace: Subspace, *, m1: int = 256, passes: int = 7, rng: Any = None
) -> Subspace:
    """Remove the bias of a subspace by sweeping again along its own directions.

    Each pass takes fresh base points, shortens the steps on the active axes, and turns the frame
    by the eigenvectors that it finds. Noisy passes are pooled. The passes end early once they no
    longer turn the frame, and one more sweep gives Γ, so the cost is at most
    (passes + 1)·m1·(d + 1) runs.

    If the model does not depend on `dim` directions alone, the refined subspace need not explain
    more of its variance. `analyze` measures that.

    Parameters
    ----------
    model : Model
    subspace : Subspace
        Where to begin. Its dimension is kept.
    m1 : int
        The base points in each pass; m1·d may be at most 2²².
    passes : int
    rng : seed or Generator, optional

    Returns
    -------
    Subspace
        With method "refined". Its `evaluations` include those of `subspace`.
    """
    inputs = require_match(model, subspace)._inputs
    d, dim, width = inputs.d, subspace.dim, model._caller.width
    m1 = whole_number("m1", m1, dim, MAX_KEPT // (d * width))
    passes = whole_number("passes", passes, 1, 1000)
    seed = substream(draw_seed(rng), "refine", subspace.evaluations)

    def run(index: int, frame: Any, shrink: Any) -> tuple[Layout, Any]:
        base = draw_points(m1, d, substream(seed, "pass", index), normal=not inputs.box)
        layout = Layout(Sweep(base, frame, sobol_shifts(d, 1), shrink), inputs)
        return layout, sweep_values(layout, evaluator)

    survey = subspace._survey.quotients
    # With no count of columns behind the start, the first pass replaces it.
    columns = 1 if survey is None else len(survey.f0)
    scales = survey.scales if survey is not None and len(survey.scales) == width else None
    bearing = Bearing.start(subspace.eigenvectors, subspace.eigenvalues, dim, columns, FIRST_SHRINK)
    with model._evaluator((passes + 1) * m1 * (d + 1)) as evaluator:
        for index in range(passes if dim < d else 0):
            bearing = turned(bearing, *run(index, bearing.frame, bearing.shrink), scales, dim)
            if bearing.finished or (
                bearing.turn < _SETTLED and bearing.sweeps > 3 and bearing.active == dim
            ):
                break
        gammas = measured_gammas(*run(passes, bearing.frame, None), scales)
    runs = subspace.evaluations + evaluator.runs
    return Subspace(bearing.frame, gammas, dim, "refined", runs, inputs, subspace._survey)
