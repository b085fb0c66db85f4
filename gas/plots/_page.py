"""A result as one HTML page that needs no other file."""

import base64
import html
import io
import os
from collections.abc import Sequence

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.indices import index_table
from gas._analysis.answers.summary import SHOWN_OUTPUTS, Rows, usual_indices
from gas._analysis.result import sections
from gas._base import markup
from gas._base.curves import is_curve
from gas._base.files import checked_path, is_study, replacing
from gas._base.version import __version__
from gas._model.inputs.inputs import Inputs
from gas.plots._figure import PANEL, Panel, panels

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Uncertainty analysis</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em;
       color: #1f2937; background: white; font-variant-numeric: tabular-nums }
h2 { border-bottom: 1px solid #d1d5db; margin-top: 1.6em; font-size: 1.2em; break-after: avoid }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26em, 100%), 1fr)) }
img { width: 100%; margin-bottom: 1em }
.note { color: #4b5563; font-size: .9em }
</style>
</head>
<body>
<h1>Uncertainty analysis</h1>
"""
_ANSWERS = (
    "Each 95% interval includes the error of the predictor, a stand-in fitted to the runs. "
    "“Unexplained” is its mean squared error at runs that it had not seen, over the variance."
)
_INDICES = (
    "A total index is the share of the variance that would stay if all other inputs were known. A "
    "first-order index is the share that would go if this input alone were known."
)
_DIRECTIONS = (
    "A direction, such as w1, is a weighted sum of the standardised inputs along which the output "
    "changes most. The surrogate is a polynomial in those directions alone."
)
_MOST_PAIRS = 50


def _note(text: str) -> str:
    return f'<p class="note">{html.escape(text)}</p>\n'


def _pictures(rows: Sequence[Sequence[Panel]]) -> str:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return _note("Pictures are left out, as matplotlib is not installed.") * bool(rows)

    def picture(panel: Panel) -> str:
        figure, png = Figure(PANEL, layout="constrained"), io.BytesIO()
        ax = panel(ax=figure.add_subplot())
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
        words, data = ax.get_title() or ax.get_xlabel(), base64.b64encode(png.getvalue()).decode()
        return f'<img alt="{html.escape(words)}" src="data:image/png;base64,{data}">\n'

    return "".join(f'<div class="plots">\n{"".join(map(picture, row))}</div>\n' for row in rows)


def _inputs(inputs: Inputs) -> str:
    laws = zip(inputs.names, inputs.marginals, strict=True)
    if not inputs.declared:
        rows = [
            (name, f"mean {law.loc:.6g}, standard deviation {law.scale:.6g}") for name, law in laws
        ]
        return _note("No law was declared, so the answers are about the rows.") + markup.table(rows)
    table = markup.table([(name, law.in_words()) for name, law in laws])
    if inputs.correlation is None:
        return table
    sizes = np.abs(np.triu(inputs.correlation, 1))
    top = np.argsort(-sizes, axis=None, kind="stable")[: min(_MOST_PAIRS, np.count_nonzero(sizes))]
    pairs = [
        (f"{inputs.names[i]} and {inputs.names[j]}", f"{inputs.correlation[i, j]:.3g}")
        for i, j in zip(*np.unravel_index(top, sizes.shape), strict=True)
    ]
    return table + markup.table(pairs, "Largest correlations")


def page(result: AnalysisRecord, asked: Rows, doubts: Sequence[str]) -> str:
    """The page, with further rows of answers that were `asked` for and the `doubts` about them."""
    (first, answers), (second, directions) = sections(result, asked)
    *own, last = panels(result)
    outputs = (result.subspace.outputs or (None,))[:SHOWN_OUTPUTS]
    parts = [_HEAD, markup.warnings([*map(str, result.diagnostics), *doubts])]
    parts += [markup.element("h2", first), markup.table(answers), _note(_ANSWERS), _pictures(own)]
    if (indices := usual_indices(result.predictor)) is not None:
        if indices.overall is not None and is_curve(result.subspace.outputs):
            indices, outputs = indices.overall, ("all outputs together",)
        parts += [markup.element("h2", "Which inputs matter"), _note(_INDICES)]
        parts += [index_table(indices, i, name) for i, name in enumerate(outputs)]
    parts += [markup.element("h2", second), _note(_DIRECTIONS), markup.table(directions)]
    parts += [
        _pictures([last]),
        markup.element("h2", "Inputs"),
        _inputs(result.subspace.inputs),
    ]
    seed = "not recorded" if result.rng is None else f"rng={result.rng}"
    parts.append(_note(f"Written by gas {__version__}. Seed: {seed}."))
    return "".join(parts) + "</body>\n</html>\n"


def check_page(path: str | os.PathLike[str]) -> None:
    """Refuse to replace a file that is no page, such as a study or a table of runs."""
    target = checked_path(path)
    named = target.suffix.lower() in (".html", ".htm")
    if target.is_file() and (is_study(target) or not named):
        with open(target, "rb") as stream:
            if stream.read(256).lstrip()[:1] not in (b"", b"<"):
                raise FileExistsError(f"'{path}' exists and is no HTML page; choose another name")


def write_page(
    result: AnalysisRecord, path: str | os.PathLike[str], asked: Rows | None = None,
    doubts: Sequence[str] = (),
) -> None:  # fmt: skip
    check_page(path)
    text = page(result, asked or [], doubts)
    with replacing(checked_path(path)) as stream:
        stream.write(text.encode("utf-8", "xmlcharrefreplace"))
