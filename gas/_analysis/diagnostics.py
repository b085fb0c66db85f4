"""What a fitted subspace and surrogate give reason to distrust."""

import numpy as np

from gas._base.curves import is_curve, output_shares
from gas._base.errors import Diagnostic
from gas._base.text import percent
from gas._fitting.ridge.selection import WORTHWHILE
from gas._subspace.subspace import SubspaceRecord

# These shares of the variance are judgements of when a reduction stops being useful.
_MOSTLY_UNEXPLAINED = 0.6
_POOR_WITH_FEW, _POOR_WITH_MANY = 0.35, 0.1  # with 3 or 4 directions, and with more
_STILL_GAINING = 3 * WORTHWHILE
_EXACT_RIDGE = 1e-12  # the inactive share of Γ: quotients that vanish to six digits
FIT_CODES = ("constant_model", "constant_output", "poor_surrogate", "no_subspace")


def fit_diagnostics(
    subspace: SubspaceRecord, errors: np.ndarray, by_dim: np.ndarray, deviations: np.ndarray,
    chosen: bool, mean_holds: bool = False,
) -> list[Diagnostic]:  # fmt: skip
    """Judge a surrogate's `errors` (k,). `chosen` says whether the data chose the dimension.

    `deviations` (k,) are the outputs', and 0 for a constant one.
    """
    outputs, dim, d = subspace.outputs, subspace.dim, subspace.inputs.d
    if (constant := deviations == 0).all():
        text = "the model is constant, to within rounding, so the directions mean nothing"
        return [Diagnostic("constant_model", text)]
    found = []
    if outputs and is_curve(outputs):  # which is judged as a whole, and may have fixed ends
        shares = output_shares(outputs, deviations)[:, None]
        outputs, errors, by_dim = None, errors @ shares, by_dim @ shares
    if outputs and constant.any():
        names = ", ".join(f"'{outputs[i]}'" for i in np.flatnonzero(constant))
        text = f"output {names} is constant, and has no part in the subspace"
        found.append(Diagnostic("constant_output", text))
    of, worst = f" of '{outputs[errors.argmax()]}'" if outputs else "", errors.max()
    left = f"the surrogate leaves {percent(worst)} of the variance{of} unexplained"
    gammas, several = subspace.gammas, chosen and dim > 2
    exact = gammas is not None and gammas[dim:].sum() < _EXACT_RIDGE * gammas[:dim].sum()
    if exact and dim < d and worst > _MOSTLY_UNEXPLAINED:
        text = f"the directions are sound, but no polynomial follows the model: {left}"
        return [*found, Diagnostic("poor_surrogate", text)]
    if worst > _MOSTLY_UNEXPLAINED:
        cause = f"{left}, from noise, too many directions, or a shape that no polynomial follows"
    elif several and dim == d and (by_dim[dim - 2] - by_dim[dim - 1]).max() > WORTHWHILE:
        cause = f"all {d} directions matter"
    elif several and len(by_dim) > dim and (by_dim[dim - 1] - by_dim[dim]).max() > _STILL_GAINING:
        cause = f"with {dim} directions {left}, and further directions matter too"
    elif several and worst > (_POOR_WITH_MANY if dim > 4 else _POOR_WITH_FEW):
        cause = f"with {dim} directions {left}"
    else:
        return found
    text = (
        f"no low-dimensional subspace was found: {cause}" + ". The mean is still valid" * mean_holds
    )
    return [*found, Diagnostic("no_subspace", text)]
