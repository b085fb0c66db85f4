"""The warnings about a fitted subspace and surrogate.

They report a constant output, a surrogate that explains little, and a model that needs so many
directions that reducing its dimension does not help. All rest on the surrogate's held-out errors.
"""

import numpy as np

from gas._base.curves import is_curve, output_shares
from gas._base.errors import Diagnostic
from gas._base.text import percent
from gas._fitting.ridge.candidates import MIN_DIRECTION_GAIN
from gas._subspace.subspace import SubspaceRecord

# These shares of the variance are judgements of when a reduction stops being useful.
_MOSTLY_UNEXPLAINED = 0.6
# A fit is poor if it leaves the first share unexplained with 3 or 4 directions, or the second with
# more.
_POOR_WITH_FEW = 0.35
_POOR_WITH_MANY = 0.1
_STILL_GAINING = 3 * MIN_DIRECTION_GAIN  # explained by the next direction
_EXACT_RIDGE = 1e-12  # the inactive share of Γ if difference quotients vanish to six digits
FIT_CODES = ("constant_model", "constant_output", "poor_surrogate", "no_subspace")


def fit_diagnostics(
    subspace: SubspaceRecord, errors: np.ndarray, errors_by_dim: np.ndarray, deviations: np.ndarray,
    dim_was_chosen: bool, mean_holds: bool = False,
) -> list[Diagnostic]:  # fmt: skip
    """Judge a surrogate by the shares `errors` (k,) of the variance that it leaves unexplained.

    `errors_by_dim` (dimensions tried, k) are those shares with 1, 2, ... directions. `deviations`
    (k,) are the outputs' standard deviations, exactly 0 for a constant output. `dim_was_chosen` is
    False if the user set the dimension. With `mean_holds`, the warning says that the mean is valid.
    """
    outputs = subspace.outputs
    dim = subspace.dim
    d = subspace.inputs.d
    if (constant := deviations == 0).all():
        text = "the model is constant, to within rounding, so the directions mean nothing"
        return [Diagnostic("constant_model", text)]
    diagnostics = []
    if outputs and is_curve(outputs):  # a curve is judged as a whole, and may have constant ends
        shares = output_shares(outputs, deviations)[:, None]
        errors = errors @ shares
        errors_by_dim = errors_by_dim @ shares
        outputs = None
    if outputs and constant.any():
        names = ", ".join(f"'{outputs[i]}'" for i in np.flatnonzero(constant))
        text = f"output {names} is constant, and has no part in the subspace"
        diagnostics.append(Diagnostic("constant_output", text))

    worst = errors.max()
    of_output = f" of '{outputs[errors.argmax()]}'" if outputs else ""
    misfit = f"the surrogate leaves {percent(worst)} of the variance{of_output} unexplained"
    gammas = subspace.gammas
    exact_ridge = gammas is not None and gammas[dim:].sum() < _EXACT_RIDGE * gammas[:dim].sum()
    if exact_ridge and dim < d and worst > _MOSTLY_UNEXPLAINED:
        text = f"the directions are sound, but no polynomial follows the model: {misfit}"
        return [*diagnostics, Diagnostic("poor_surrogate", text)]
    several = dim_was_chosen and dim > 2
    gains = (errors_by_dim[:-1] - errors_by_dim[1:]).max(axis=1)  # from directions 2, 3, ...
    if worst > _MOSTLY_UNEXPLAINED:
        cause = f"{misfit}, from noise, too many directions, or a shape that no polynomial follows"
    elif several and dim == d and gains[dim - 2] > MIN_DIRECTION_GAIN:
        cause = f"all {d} directions matter"
    elif several and len(gains) >= dim and gains[dim - 1] > _STILL_GAINING:
        cause = f"with {dim} directions {misfit}, and further directions matter too"
    elif several and worst > (_POOR_WITH_MANY if dim > 4 else _POOR_WITH_FEW):
        cause = f"with {dim} directions {misfit}"
    else:
        return diagnostics
    ending = ". The mean is still valid" if mean_holds else ""
    text = f"no low-dimensional subspace was found: {cause}{ending}"
    return [*diagnostics, Diagnostic("no_subspace", text)]
