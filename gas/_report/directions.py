"""The rows of a printed analysis that describe its active directions and its surrogate."""

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._answers.selection import parts
from gas._base.algebra.frames import MAX_ACTIVE
from gas._base.curves import is_curve
from gas._base.text import Rows, each_or_range, percent, plural
from gas._fitting.ridge.candidates import MIN_DIRECTION_GAIN
from gas._report.outputs import curve_shares, default_indices
from gas._subspace.subspace import direction_rows

# A direction that is chosen explains at least 0.2% of the variance. So a weight w is real only if
# its input explains about that times w². A small weight is judged as if it had the second size.
_LEAST_EFFECT = 1e-3
_SMALL_WEIGHT = 0.1


def _further_directions(result: AnalysisRecord) -> Rows:
    """Summary rows on what each further direction would explain, and why it was left out."""
    dim = result.subspace.dim
    rows = []
    errors = result.errors_by_dim[dim - 1 :]
    if is_curve(result.subspace.outputs):
        errors = (errors @ curve_shares(result.surrogate))[:, None]
    errors = np.minimum.accumulate(errors)
    for k, gain in enumerate((errors[:-1] - errors[1:]).max(axis=1), dim + 1):
        text = f"{percent(gain)} more" if gain >= 1e-5 else "no more, as far as these runs show"
        if gain > MIN_DIRECTION_GAIN and result.dim_was_chosen is not None:
            if not result.dim_was_chosen:
                text += f", but dim={dim} was asked for"
            elif k > MAX_ACTIVE:
                text += f", but at most {MAX_ACTIVE} are chosen automatically"
            elif (errors[0] - errors[k - dim]).max() < MIN_DIRECTION_GAIN * (k - dim):
                text += f", but w{dim + 1} to w{k} average under {percent(MIN_DIRECTION_GAIN)}"
            else:
                text += ", but so few runs cannot tell that from chance"
        rows.append((f"adding w{k}", f"would explain {text}"))
    return rows


def _real_weights(result: AnalysisRecord) -> np.ndarray | bool:
    """Which weights (d, dim) are no mere noise: those of inputs that have the effect they imply."""
    inputs = result.subspace.inputs
    basis = result.subspace.basis
    sizes = np.zeros((inputs.d, 1))
    for part in parts(result):
        found = default_indices(part.predictor)
        if found is None or found.names != inputs.names or inputs.correlation is not None:
            return True
        sizes = np.maximum(sizes, found.total.reshape(inputs.d, -1).max(axis=1, keepdims=True))
    return sizes >= _LEAST_EFFECT * np.maximum(basis**2, _SMALL_WEIGHT**2) * bool(sizes.any())


def directions_section(result: AnalysisRecord) -> tuple[str, Rows]:
    """The title and the rows."""
    subspace = result.subspace
    pce = result.surrogate.pce
    errors = result.surrogate.unexplained
    if is_curve(subspace.outputs):
        errors = errors @ curve_shares(result.surrogate)
    missed = f"misses {each_or_range(errors, percent)} of the variance"
    directions = [
        *direction_rows(subspace, _real_weights(result)),
        (
            "surrogate",
            f"{pce.family.capitalize()} polynomial of degree {pce.degree}, which {missed}",
        ),
        *_further_directions(result),
    ]
    sizes = f"{plural(subspace.dim, 'active direction')} in {plural(subspace.inputs.d, 'input')}"
    title = f"{sizes} ({subspace.inputs.space} space)"
    return title, directions
