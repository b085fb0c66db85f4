"""Checks that the result of a sweep can be trusted. Each problem becomes an `AnalysisWarning`."""

import numpy as np

from gas._base.errors import ModelError, warn
from gas._base.values import varies
from gas._inputs.spaces import SPACES
from gas._kernels.sweep.quotients import QUOTIENTS, SHORT
from gas._model.execution.calls import Caller
from gas._runs.markers import marked_values, marker_finding, suspected_markers
from gas._subspace.quotients import Quotients
from gas._subspace.sweep import Layout

_MARKER_ROWS = 4096  # base points that are searched for failure markers
_DOMINANT_SHARE = 0.2  # of the squared quotients: ten times the share of the steps that are short
_MAX_ROUNDING_SHARE = 1e-3  # of the mean squared forward difference


def _effective_count(values: np.ndarray) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw², for the weights w = `values`²."""
    squares = values.ravel() ** 2
    squares /= squares.max()
    return float(squares.sum() ** 2 / (squares @ squares))


def warn_if_constant(quotients: Quotients, outputs: tuple[str, ...] | None) -> None:
    """Warn of outputs that no step changed."""
    if (constant := quotients.scales == 0).all():
        warn(
            "the model was constant, to within rounding, over every step that was tried, so the "
            "eigenvalues are zero and the directions mean nothing"
        )
    elif outputs and constant.any():
        names = ", ".join(f"'{outputs[i]}'" for i in np.flatnonzero(constant))
        warn(f"output {names} was constant, and has no part in the subspace")


def check_markers(quotients: Quotients, layout: Layout, caller: Caller) -> None:
    """Refuse or warn of a value at the base points, such as −9999, that seems to mark a failure.

    The sweep has used that value already, so it cannot be dropped.
    """
    rows = np.flatnonzero(~np.isnan(quotients.f0[:_MARKER_ROWS, 0]))
    if not len(rows) or caller.failure_values is not None:
        return
    y = quotients.f0[rows]
    x = layout.x[: rows[-1] + 1]
    x = x if len(rows) == len(x) else x[rows]
    if (marked := marked_values(y, None)) is not None:
        finding = marker_finding(y, marked, caller.outputs)
        raise ModelError(
            f"{finding}, such as at {layout.inputs.describe(x[marked.any(axis=1).argmax()])}. That "
            "marks a failed run, which a sweep can drop only if it is stated: use Model(..., "
            "failure_values=[...], on_failure='drop'). If it is a real value, use failure_values=[]"
        )
    for diagnostic in suspected_markers(x, y, layout.inputs.columns, caller.outputs):
        warn(diagnostic.message)


def warn_if_dominated(quotients: Quotients, layout: Layout) -> None:
    """Warn if a few quotients dominate B in the independent design.

    An independent step can be tiny, and noise or a jump divided by it is then huge.
    """
    sums = quotients.sums[:, [SHORT, QUOTIENTS]].sum(axis=(2, 3))
    short, total = quotients.scales**2 @ sums
    if not total:
        return
    columns = quotients.columns()
    if columns is None:  # B was too large to keep, so judge by the shortest 2% of the steps
        dominated = short > _DOMINANT_SHARE * total
        cause = f"the shortest steps give {short / total:.0%} of it"
    else:
        # A steep but smooth model has uneven quotients too, but its differences are as uneven. So
        # warn only if the quotients are far more concentrated, and the largest has a short step.
        d, m2 = quotients.counts.shape
        m1 = len(quotients.f0)
        steps = layout.steps().reshape(d, m2, m1).transpose(0, 2, 1)[..., None]
        np.nan_to_num(columns, copy=False)
        in_quotients = _effective_count(columns)
        in_differences = _effective_count(columns.reshape(d, m1, m2, -1) * steps)
        axis, point, column = np.unravel_index(np.abs(columns).argmax(), columns.shape)
        step_of_largest = abs(steps[axis, point, column // len(quotients.scales), 0])
        concentrated = in_quotients < min(in_differences / 4, 3 * in_differences**0.5)
        dominated = concentrated and step_of_largest < np.abs(steps).mean() / 3
        cause = f"in effect it rests on {in_quotients:,.0f} of its {columns.size:,} quotients"
    if dominated:
        warn(
            f"a few columns dominate B: {cause}, as happens with noise or jumps. The eigenvectors "
            "are unreliable, so use design='shifted-sobol' for them; the total indices stay sound"
        )


def warn_of_differences(quotients: Quotients, outputs: tuple[str, ...] | None, h: float) -> None:
    """Warn if forward differences of step `h` are zero, or spoilt by the model's rounding."""
    if ((quotients.scales == 0) & varies(quotients.f0)).any():
        warn(
            f"the model varies, but was constant over every step of h={h:g}, as happens with "
            "jumps or rounding; use a larger h, or global_active_subspace"
        )
        return
    warn_if_constant(quotients, outputs)
    f0 = np.abs(np.nan_to_num(quotients.f0))
    with np.errstate(over="ignore"):
        single = (f0.astype(np.float32) == f0).all(axis=0)
    # About one unit in the last place of each value.
    ulp = f0 * np.where(single, np.finfo(np.float32).eps, np.finfo(float).eps) / 2
    # The difference of two rounding errors has a variance of ulp² / 6.
    noise = np.mean((ulp * quotients.scales / h) ** 2, axis=0).sum() / 6
    signal = quotients.gammas(SPACES["normal"]).mean()
    if noise > _MAX_ROUNDING_SHARE * signal > 0:
        precision = ", which have single precision at most" if single.any() else ""
        warn(
            f"differences of step h={h:g} are spoilt by the rounding of the model's values"
            f"{precision}; use a larger h, or global_active_subspace"
        )
