"""Recognising the rows of statistics that people add below a table, such as its mean or maximum.

Such a row shows by its label, or because each of its cells is that statistic of the column above.
"""

import re
from typing import Any

import numpy as np

from gas._base.text import row_list
from gas._base.values import spread
from gas._runs.tables.collinearity import relative_rounding
from gas._runs.tables.screening import MIN_POINTS, Notes

_LABEL = re.compile(
    r"((grand |sub)?totals?|sum|count|mean|average|avg|median|min(imum)?|max(imum)?|range"
    r"|var(iance)?|sd|st(d|andard)?\.? ?(dev(iation)?|err(or)?)?(\.?[sp]?)?|(25|50|75)%):?",
    re.IGNORECASE,
)
_MOST_ROWS = 10
_MAX_NUMBERS = 2**20  # a larger table was not edited in a spreadsheet
_MOST_ROUNDING = 0.05  # of a column's standard deviation
_MAX_DIGITS = 12


def is_summary_label(label: object) -> bool:
    return isinstance(label, str) and len(label) > 1 and bool(_LABEL.fullmatch(label.strip()))


def summary_advice(rows: str) -> str:
    return f"left out {rows}, as a summary of the other rows; move a real run further up to keep it"


def _last_digit(values: np.ndarray) -> np.ndarray:
    """The place of the last decimal digit of each of `values`, such as 0.01 for 1.25."""
    places = 10.0 ** -np.arange(_MAX_DIGITS)[:, None, None]
    is_whole = np.abs(values / places - np.round(values / places)) < 1e-4
    return np.where(is_whole, places, 0.0).max(axis=0)


def _summarises(tail: np.ndarray, body: np.ndarray) -> bool:
    """Whether each row of `tail` (t, c) is one statistic of every column of `body` (n, c)."""
    n = len(body)
    deviation = spread(body)
    sample = deviation * (n / (n - 1)) ** 0.5
    statistics = [body.mean(axis=0), body.sum(axis=0), deviation, sample, deviation**2, sample**2]
    statistics += [*np.quantile(body, [0, 0.25, 0.5, 0.75, 1], axis=0), np.ptp(body, axis=0)]
    statistics += [np.full_like(sample, n), sample / n**0.5]
    rounding = np.nan_to_num(2 * relative_rounding(body) * deviation) + 0.51 * _last_digit(tail)
    tolerance = np.minimum(rounding, _MOST_ROUNDING * deviation) + 1e-9 * np.abs(tail)
    differs = np.abs(tail - np.array(statistics)[:, None]) > tolerance  # an empty cell does not
    # A single row can agree by chance in two columns, or be the centre point of a design.
    has_many_values = (np.diff(np.sort(body, axis=0), axis=0) > 0).mean(axis=0) > 0.5
    evidence = (np.isfinite(tail) & has_many_values).sum(axis=1)
    return bool(
        (~differs.any(axis=2)).any(axis=0).all() and evidence.min() > 1 and evidence.sum() > 2
    )


def summary_rows(x: np.ndarray, y: np.ndarray, labels: Any, notes: Notes) -> int:
    """Count and note the last rows of `x` (n, d) and `y` (n, k) that summarise the others.

    `labels` are the row labels of a data frame, if there is one.
    """
    n = len(x)
    count = 0
    last_labels = list(labels[-_MOST_ROWS:]) if hasattr(labels, "__getitem__") else []
    for t in range(1, min(_MOST_ROWS, n - MIN_POINTS) + 1):
        is_labelled = len(last_labels) >= t and all(map(is_summary_label, last_labels[-t:]))
        if is_labelled and list(labels).count(last_labels[-t]) == 1:
            count = t
        elif x.size + y.size <= _MAX_NUMBERS:
            table = np.hstack([x, y])
            body = table[:-t]
            tail = table[-t:]
            used = np.isfinite(body).all(axis=0)
            with np.errstate(all="ignore"):
                count = t if used.any() and _summarises(tail[:, used], body[:, used]) else count
    if count:
        notes.add("summary_rows", summary_advice(row_list(np.arange(n - count, n), notes.lines)))
    return count
