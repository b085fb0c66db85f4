"""What the four experiments share: their options, their tables and their picture files."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"
SPLITS = ((10_000, 1), (1_000, 10), (100, 100))  # the paper's choices of (M1, M2)
QUICK_SPLITS = ((400, 1), (100, 4), (20, 20))


def options(description: str | None, argv: Sequence[str] | None) -> tuple[Path, bool]:
    """Read the command line: the folder for the figures, and whether to be quick."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where figures go (default: docs/figures)"
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="use small samples; the figures then go to docs/figures/quick by default",
    )
    arguments = parser.parse_args(argv)
    out = arguments.out or (FIGURES / "quick" if arguments.quick else FIGURES)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written: {error}")
    return out, arguments.quick


def print_table(title: str, heading: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table."""
    names = list(heading)
    lines: list[Iterable[object]] = [names, ["---"] * len(names), *rows]
    print(f"\n{title}\n")
    for line in lines:
        print(f"| {' | '.join(map(str, line))} |", flush=True)


def row(label: str, values: Iterable[float], style: str = ".3f") -> list[str]:
    """A labelled row of numbers."""
    return [label, *(format(value, style) for value in values)]


def beside(name: str, paper: Iterable[float] | None, ours: Sequence[np.ndarray]) -> list[list[str]]:
    """Rows for the paper's values, if any, and the mean and deviation of ours over seeds."""
    rows = [] if paper is None else [row(f"{name}, paper", paper)]
    rows.append(row(f"{name}, mean of {len(ours)}", np.mean(ours, axis=0)))
    return [*rows, row(f"{name}, SD of one", np.std(ours, axis=0, ddof=1), ".4f")]


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which keeps the file small."""
    from PIL import Image  # matplotlib requires it

    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(255, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def shares(values: np.ndarray | None) -> np.ndarray:
    """Eigenvalues or Γ (d,), divided by their sum."""
    if values is None:
        raise ValueError("this subspace has no Γ; find it with gamma_m1 above 0")
    return values / values.sum()


def aligned(vector: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """An eigenvector (d,) with the sign that points it along `reference`."""
    return vector if vector @ reference >= 0 else -vector


def sine(first: np.ndarray, second: np.ndarray) -> float:
    """The sine of the angle between two unit vectors (d,)."""
    return float(np.linalg.norm(first - (first @ second) * second))
