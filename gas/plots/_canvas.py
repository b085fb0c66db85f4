"""What the plots share: their arguments, their axes, and the user's names as labels."""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gas._analysis.result import Analysis
from gas._base.records import unwrap
from gas._base.text import listed
from gas._fitting.polynomial.surrogate import Surrogate
from gas._subspace.subspace import Subspace, SubspaceRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Text properties under which a name with $, _ or \ is drawn as it is written.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 28


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib, which comes with the 'plot' extra: "
            "pip install 'global-active-subspace[plot]'"
        ) from error
    return pyplot


def new_figure(size: tuple[float, float] | None = None) -> "Figure":
    """A figure that `pyplot.show` will show."""
    return _pyplot().figure(figsize=size, layout="constrained")


def axes(ax: Any) -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        return new_figure().add_subplot()
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}")
    return ax


def subspace_of(result: Any) -> SubspaceRecord:
    """The subspace of any kind of result."""
    if isinstance(result, Analysis | Surrogate):
        return unwrap(result.subspace)
    if not isinstance(result, Subspace):
        kind = type(result).__name__
        raise TypeError(f"result must be a gas.Analysis, Surrogate or Subspace; got {kind}")
    return unwrap(result)


def output_column(result: Any, output: Any) -> tuple[int, str]:
    """The position and the label of an `output`."""
    names = subspace_of(result).outputs or ()
    if isinstance(output, str) and output in names:
        output = names.index(output)
    whole = isinstance(output, numbers.Integral) and not isinstance(output, bool)
    if whole and 0 <= output < max(len(names), 1):
        return int(output), labels(names)[output] if names else "output"
    if not names:
        raise ValueError(f"this result has one unnamed output, so leave output out; got {output!r}")
    shown = listed([*map(repr, names)])
    raise ValueError(
        f"output must be a position from 0 to {len(names) - 1}, or one of {shown}; got {output!r}"
    )


def marker_area(count: int) -> float:
    return float(np.clip(12_000 / count, 7, 30))


def labels(names: Sequence[str]) -> list[str]:
    """Names cut to one short line each. Those that become alike get their position, from 1."""
    short = [" ".join(name.split()) for name in names]
    half = _LONGEST_LABEL // 2
    short = [s if len(s) <= _LONGEST_LABEL else f"{s[: half - 1]}…{s[-half:]}" for s in short]
    counts = Counter(short)
    return [s if counts[s] == 1 else f"{s} ({i})" for i, s in enumerate(short, 1)]


def remark(ax: "Axes", text: str) -> None:
    """Say, across the axes, why there is little to see."""
    box = {"facecolor": "white", "edgecolor": "0.7"}
    ax.text(0.5, 0.75, text, transform=ax.transAxes, ha="center", color="black", bbox=box)
