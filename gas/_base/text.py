"""Formatting numbers, lists and tables for summaries and messages."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Rows = list[tuple[str, str]]  # of a printed table: each a label and its text

MOST_DIGITS = 5  # in a printed answer; the results themselves keep all


def table(rows: Sequence[Sequence[str]]) -> str:
    """Align `rows` of text in indented columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def percent(share: float) -> str:
    """Write a share as a percentage with about two significant digits."""
    if abs(share) < 1e-5:
        return "<0.001%" if share else "0%"
    return f"{100 * share:.0f}%" if abs(share) >= 0.0995 else f"{100 * share:.2g}%"


def supported_digits(value: float, error: float) -> int:
    """Count the significant digits of `value` down to the second digit of its `error`."""
    if not (error > 0 and math.isfinite(error)):
        return MOST_DIGITS
    extra = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    return min(2 + extra, MOST_DIGITS)


def with_error(value: float, error: float) -> str:
    """Write "value ± error", with the value rounded to the precision of the error."""
    if not (error > 0 and math.isfinite(error)):
        return f"{value:.{MOST_DIGITS}g}"
    text = f"{value:#.{supported_digits(value, error)}g}".removesuffix(".")
    return f"{text} ± {error:.2g}"


def with_interval(value: float, low: float, high: float) -> str:
    """Write a value and its 95% interval, with the digits that the interval supports."""
    widths = [abs(end - value) for end in (low, high) if math.isfinite(end)]
    digits = supported_digits(value, max(widths)) if widths else 2
    return f"{value:.{digits}g}  (95%: {low:.{digits}g} to {high:.{digits}g})"


def direction(weights: np.ndarray, names: Sequence[str], most: int = 5) -> str:
    """Write a direction as a weighted sum of the `most` inputs with the largest weights."""
    order = np.argsort(-np.abs(weights), kind="stable")
    order = order[np.abs(weights[order]) >= 0.005]
    text = "  ".join(f"{weights[i]:+.2f} {names[i]}" for i in order[:most])
    text = text or "no input stands out from noise"
    return text if len(order) <= most else f"{text}  and {len(order) - most} more"


def each_or_range(values: Any, style: Callable[[float], str]) -> str:
    """List the values of a few outputs, or give the range of many. `style` formats one value."""
    if np.size(values) > 16:
        return f"from {style(np.min(values))} to {style(np.max(values))}"
    return ", ".join(map(style, np.atleast_1d(values)))


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], most: int = 8) -> str:
    """Join the first `most` items with commas, and end with "..." if there are more."""
    return ", ".join([*items[:most], "..."] if len(items) > most else items)


def quoted(names: Sequence[str]) -> str:
    """Quote the first few names for a message, and count the others."""
    more = f" and {len(names) - 6:,} more" if len(names) > 6 else ""
    return ", ".join(f"'{name}'" for name in names[:6]) + more


def in_row(row: int, lines: np.ndarray | None) -> str:
    """Say where a row of a table is: by index, or by line if the `lines` of its file are given."""
    return f"in row {row}" if lines is None else f"on line {lines[row]}"


def row_list(rows: np.ndarray, lines: np.ndarray | None) -> str:
    """Count `rows`, and say where the first few are, as `in_row` does."""
    shown = listed([str(place) for place in (rows if lines is None else lines[rows])[:7]], 6)
    noun = "lines" if len(rows) > 1 else "line"
    where = f"{shown}, counting from 0" if lines is None else f"{noun} {shown}"
    return f"{plural(len(rows), 'row')} ({where})"
