"""What the plots share: checking their arguments, making axes, and drawing text.

matplotlib is optional, so every module here imports it only inside functions.
"""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.records import unwrap
from gas._base.text import listed
from gas._fitting.polynomial.surrogate import Surrogate
from gas._study.result import Analysis
from gas._subspace.subspace import Subspace, SubspaceRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Text properties under which a name with $, _ or \ is drawn as it is written.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 28  # characters


def new_figure(size: tuple[float, float] | None = None) -> "Figure":
    """Return a figure that `pyplot.show` will show. The `size` is in inches."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib, which comes with the 'plot' extra: "
            "pip install 'global-active-subspace[plot]'"
        ) from error
    return pyplot.figure(figsize=size, layout="constrained")


def axes(ax: Any) -> "Axes":
    if ax is None:
        return new_figure().add_subplot()
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}")
    return ax


def analysis_of(result: Any) -> AnalysisRecord:
    if not isinstance(result, Analysis):
        raise TypeError(f"result must be a gas.Analysis; got {type(result).__name__}")
    return unwrap(result)


def subspace_of(result: Any) -> SubspaceRecord:
    if not isinstance(result, Analysis | Surrogate | Subspace):
        kind = type(result).__name__
        raise TypeError(f"result must be a gas.Analysis, Surrogate or Subspace; got {kind}")
    return unwrap(result if isinstance(result, Subspace) else result.subspace)


def output_column(result: Any, output: Any) -> tuple[int, str]:
    """Return the position and the label of an `output` that is given by name or position."""
    names = subspace_of(result).outputs or ()
    if isinstance(output, str) and output in names:
        output = names.index(output)
    is_integer = isinstance(output, numbers.Integral) and not isinstance(output, bool)
    if is_integer and 0 <= output < max(len(names), 1):
        return int(output), short_labels(names)[output] if names else "output"
    if not names:
        raise ValueError(f"this result has one unnamed output, so leave output out; got {output!r}")
    shown = listed([*map(repr, names)])
    raise ValueError(
        f"output must be a position from 0 to {len(names) - 1}, or one of {shown}; got {output!r}"
    )


def marker_area(count: int) -> float:
    """Return the area, in square points, at which `count` markers fill a plot but stay distinct."""
    return float(np.clip(12_000 / count, 7, 30))


def short_labels(names: Sequence[str]) -> list[str]:
    """Shorten names to one line each. Names that become equal get their position, from 1."""
    short = [" ".join(name.split()) for name in names]
    half = _LONGEST_LABEL // 2
    short = [s if len(s) <= _LONGEST_LABEL else f"{s[: half - 1]}…{s[-half:]}" for s in short]
    counts = Counter(short)
    return [s if counts[s] == 1 else f"{s} ({i})" for i, s in enumerate(short, 1)]


def input_labels(result: AnalysisRecord, groups: Sequence[str]) -> dict[str, str]:
    """Map the names of inputs and `groups` to labels, so that every plot labels an input alike."""
    names = list(dict.fromkeys([*result.subspace.inputs.names, *groups]))
    return dict(zip(names, short_labels(names), strict=True))


def label_bars(ax: "Axes", labels: Sequence[str], margin: float) -> None:
    """Label horizontal bars at 0, 1, ... from the top down, with a `margin` at both ends."""
    ax.set_yticks(range(len(labels)), labels, fontsize="small", **LITERAL)
    margin += max(4 - len(labels), 0) / 2  # keeps one or two bars from filling the axes
    ax.set_ylim(len(labels) - 1 + margin, -margin)


def set_title(ax: "Axes", text: str) -> None:
    ax.set_title(text, fontsize="medium", **LITERAL)


def add_legend(ax: "Axes", **options: Any) -> Any:
    return ax.legend(**{"loc": "best", "fontsize": "small"} | options)


def remark(ax: "Axes", text: str) -> None:
    """Write across the axes why there is little to see."""
    box = {"facecolor": "white", "edgecolor": "0.7"}
    ax.text(0.5, 0.75, text, transform=ax.transAxes, ha="center", color="black", bbox=box)
