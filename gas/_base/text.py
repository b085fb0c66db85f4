"""Small pieces of the text that results print."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def table(rows: Sequence[Sequence[str]]) -> str:
    """Indented columns, each as wide as it needs."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def percent(share: float) -> str:
    """A share with about two significant digits."""
    if abs(share) < 1e-5:
        return "<0.001%" if share else "0%"
    return f"{100 * share:.0f}%" if abs(share) >= 0.0995 else f"{100 * share:.2g}%"


def with_error(value: float, error: float) -> str:
    """A value with as many digits as its error deserves."""
    if not (error > 0 and math.isfinite(error)):
        return f"{value:.10g}"
    digits = 2 + math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    text = f"{value:#.{min(digits, 15)}g}".removesuffix(".")
    return f"{text} ± {error:.2g}"


def with_interval(value: float, low: float, high: float) -> str:
    """A value and its 95% interval, with the digits that tell them apart."""
    width = min((abs(end - value) for end in (low, high) if end != value), default=math.inf)
    digits = 3
    if 0 < width < abs(value):
        digits = min(
            max(2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(width)), 3), 15
        )
    return f"{value:.{digits}g}  (95%: {low:.{digits}g} to {high:.{digits}g})"


def direction(weights: np.ndarray, names: Sequence[str], most: int = 5) -> str:
    """A direction as a sum of its heaviest named inputs."""
    order = np.argsort(-np.abs(weights), kind="stable")
    order = order[np.abs(weights[order]) >= 0.005]
    text = "  ".join(f"{weights[i]:+.2f} {names[i]}" for i in order[:most])
    return text if len(order) <= most else f"{text}  and {len(order) - most} more"


def each_or_range(values: Any, style: Callable[[float], str]) -> str:
    """A few outputs' values in a list, or the least and the greatest of many."""
    if np.size(values) > 16:
        return f"from {style(np.min(values))} to {style(np.max(values))}"
    return ", ".join(map(style, np.atleast_1d(values)))


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], most: int = 8) -> str:
    return ", ".join(items[:most]) + ", ..." * (len(items) > most)


def quoted(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - 6:,} more" if len(names) > 6 else ""
    return ", ".join(f"'{name}'" for name in names[:6]) + more


def in_row(row: int, lines: np.ndarray | None) -> str:
    """Where a row of a table is: by position, or by line if the `lines` of its file are given."""
    return f"in row {row}" if lines is None else f"on line {lines[row]}"


def row_list(rows: np.ndarray, lines: np.ndarray | None) -> str:
    """Where the first few of `rows` are, as for `in_row`."""
    shown = listed([str(place) for place in (rows if lines is None else lines[rows])[:7]], 6)
    where = f"{shown}, counting from 0" if lines is None else f"line{'s' * (len(rows) > 1)} {shown}"
    return f"{plural(len(rows), 'row')} ({where})"
