"""Converting saved analyses and studies from format version 1, which release 0.1.0 wrote.

The keys that only version 1 used appear in no other module.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gas._base.errors import warn
from gas._base.text import listed
from gas._fitting.polynomial.chaos import chaos_from_coefficients
from gas._fitting.ridge.reduced import ReducedFit
from gas._inputs.inputs import Inputs

# Version 1 stored only the text of a warning. These patterns recover its code from that text.
_CODES = {
    "dropped_runs": r"^[\d,]+ of [\d,]+ model runs failed",
    "constant_model": r"^the model is constant",
    "constant_output": r"has no part in the subspace$",
    "poor_surrogate": r"^the directions are sound",
    "no_subspace": r"^no low-dimensional subspace",
    "rare_event": r"raise the budget$",
    "incomplete_rows": r"^[\d,]+ of [\d,]+ rows have missing or infinite values",
    "incomplete_gradients": r"^[\d,]+ of [\d,]+ rows have missing or infinite gradients",
    "rows_outside_inputs": r"^[\d,]+ of [\d,]+ rows lie outside",
    "duplicate_rows": r"^[\d,]+ of [\d,]+ rows duplicate",
    "remote_rows": r"so check them$",
    "too_few_rows": r"^[\d,]+ distinct rows cannot",
    "collinear_columns": r"keep that relation$",
    "undeclared_columns": r"not among the inputs, and so left out$",
    "index_columns": r"to keep such a column, declare the inputs$",
    "constant_columns": r"and the surrogate has none$",
    "other_distribution": r"^the rows do not follow",
    "outliers": r"^outliers in",
    "dominant_row": r"^most of an output's variance",
    "gradient_mismatch": r"^the gradients",
}
# For each old role of a round: its current name, and the old and current names of the arrays that
# determine its points. Any other arrays held the planner's state, which is derived from the runs.
_DESIGNS = {
    "survey": ("survey", {}),
    "turn": ("refinement", {"frame": "frame", "shrink": "shrink"}),
    "sample": ("sample", {"frame": "axes", "length": "replicate_length", "widen": "widths"}),
    "gamma": ("gamma", {"frame": "frame"}),
}


def analysis_content(content: dict[str, Any]) -> dict[str, Any]:
    """Convert the `content` of a saved analysis to the keys of version 2."""

    def diagnostic(message: str) -> dict[str, str]:
        codes = (code for code, pattern in _CODES.items() if re.search(pattern, message))
        return {"record": "Diagnostic", "code": next(codes, "unknown"), "message": message}

    return content | {
        "surrogate": content["surrogate"] | {"trust_radius": content["surrogate"]["reach"]},
        "errors_by_dim": content["ladder"],
        "diagnostics": [diagnostic(note) for note in content["notes"]],
        "runs": None,
    }


def declared_inputs(path: Path, stored: Inputs, inputs: Inputs) -> Inputs:
    """The user's `inputs` as release 0.1 read them, with an integer or boolean range as uniform."""
    marginals = list(inputs.marginals)
    changed = []
    for i, (old, new) in enumerate(zip(stored.marginals, marginals, strict=False)):
        same_ends = (old.low, old.high) == (new.low, new.high)
        if old.family == "uniform" and new.levels and same_ends:
            marginals[i] = old
            changed.append(inputs.names[i])
    if not changed:
        return inputs
    warn(
        f"the study '{path}' was begun by release 0.1, which had no discrete inputs, so it goes "
        f"on with {listed(changed)} as continuous; a new study would use the levels"
    )
    return replace(inputs, marginals=tuple(marginals), space=stored.space)


def design(role: str, arrays: dict[str, np.ndarray]) -> tuple[str, dict[str, np.ndarray]]:
    """Convert the role and the arrays of a study's round to their names in version 2."""
    role, names = _DESIGNS[role]
    return role, {new: arrays[old] for old, new in names.items()}


def reduced_fit(
    arrays: dict[str, np.ndarray], bounded: bool, outputs: object, sample_size: int
) -> ReducedFit:
    """Rebuild the surrogate's fit, which a study stored in the `arrays` of its last round."""
    dim = int(arrays["dim"])
    degree = int(arrays["degree"])
    bounds = arrays["bounds"]
    terms = arrays["coefficients"]
    error = arrays["loo_error"]
    pce = chaos_from_coefficients(terms, error, dim, degree, bounds if bounded else None, outputs)
    radius = float(arrays["reach"])
    shown = (arrays["shown_w"], arrays["shown_y"])
    return ReducedFit(pce, radius, arrays["unexplained"], arrays["ladder"], sample_size, *shown)
