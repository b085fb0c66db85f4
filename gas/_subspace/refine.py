"""`gas.refine`, which runs passes of refinement on a subspace. See `rotation` for the method."""

from typing import Any

from gas._base.checks import whole_number
from gas._base.records import wrap
from gas._base.sampling import draw_seed, sobol_shifts, substream
from gas._model.execution.evaluation import Evaluator
from gas._model.model import Model
from gas._subspace.fixed import varying_frame, with_fixed_axes
from gas._subspace.quotients import MAX_KEPT, measured_gammas, sweep_values
from gas._subspace.rotation import FIRST_SHRINK, FrameEstimate, rotated
from gas._subspace.subspace import Subspace, SubspaceRecord, unwrap_matching
from gas._subspace.sweep import Layout, Sweep

_SETTLED_Z_SCORE = 0.5  # a rotation of fewer standard errors is noise
_MIN_NOISY_PASSES = 4  # before such a rotation ends the refinement


def refine(
    model: Model, subspace: Subspace, *, m1: int = 256, passes: int = 7, rng: Any = None
) -> Subspace:
    """Remove the bias of a subspace by sweeping again along its own directions.

    Each pass takes fresh base points, shortens the steps on the active axes, and turns the frame
    by the eigenvectors that it finds. Noisy passes are averaged. The passes end early once they no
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
        The most passes to take.
    rng : seed or Generator, optional

    Returns
    -------
    Subspace
        With method "refined". Its `evaluations` include those of `subspace`.
    """
    simulator, start = unwrap_matching(model, subspace)
    simulator = simulator.varying()
    inputs = simulator.inputs
    d = inputs.d
    dim = min(subspace.dim, inputs.d)
    width = simulator.caller.width
    m1 = whole_number("m1", m1, dim, MAX_KEPT // (d * width))
    passes = whole_number("passes", passes, 1, 1000)
    seed = substream(draw_seed(rng), "refine", subspace.evaluations)

    def run(index: int, frame: Any, shrink: Any) -> tuple[Layout, Any]:
        """Sweep from fresh base points, and return the layout and the model's values."""
        base = inputs.standard.draw(m1, d, substream(seed, "pass", index))
        layout = Layout(Sweep(base, frame, sobol_shifts(d, 1), shrink), inputs)
        return layout, sweep_values(layout, evaluator)

    survey = start.survey
    # A start that came from no sweep has an unknown error, so it gets the least weight.
    columns = 1 if survey.quotients is None else len(survey.quotients.f0)
    scales = survey.scales if survey.scales is not None and len(survey.scales) == width else None
    estimate = FrameEstimate.start(*varying_frame(start), dim, columns, FIRST_SHRINK)
    with Evaluator(simulator, (passes + 1) * m1 * (d + 1)) as evaluator:
        for index in range(passes if dim < d else 0):
            estimate = rotated(estimate, *run(index, estimate.frame, estimate.shrink), scales, dim)
            settled = estimate.rotation_z_score < _SETTLED_Z_SCORE and estimate.active == dim
            if estimate.finished or (settled and estimate.passes >= _MIN_NOISY_PASSES):
                break
        gammas = measured_gammas(*run(passes, estimate.frame, None), scales)
    runs = subspace.evaluations + evaluator.runs
    refined = SubspaceRecord(estimate.frame, gammas, subspace.dim, "refined", runs, inputs, survey)
    return wrap(with_fixed_axes(refined, start.inputs))
