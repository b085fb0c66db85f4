"""The HTML report of `Analysis.report` and ``--html``.

The page holds the tables of the text summary and the plots of the overview figure. The plots are
embedded as PNG data, so the page needs no other file.
"""

import base64
import html
import io
import os
from collections.abc import Sequence

import numpy as np

from gas._analysis.analysis_record import AnalysisRecord
from gas._analysis.answers.indices import index_table
from gas._analysis.answers.summary import SHOWN_OUTPUTS, Rows, default_indices
from gas._analysis.result import sections
from gas._base import markup
from gas._base.curves import is_curve
from gas._base.files import checked_path, is_study, replacing
from gas._base.records import wrap
from gas._base.version import __version__
from gas._model.inputs.inputs import Inputs
from gas.plots._figure import PANEL_SIZE, Panel, panels

FilePath = str | os.PathLike[str]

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
_ANSWERS_NOTE = (
    "Each 95% interval includes the error of the predictor, which is fitted to the runs. "
    "“Unexplained” is its mean squared error at runs that it had not seen, over the variance."
)
_INDICES_NOTE = (
    "A total index is the share of the variance that would stay if all other inputs were known. A "
    "first-order index is the share that would go if this input alone were known."
)
_DIRECTIONS_NOTE = (
    "A direction, such as w1, is a weighted sum of the standardised inputs along which the output "
    "changes most. The surrogate is a polynomial in those directions alone."
)
_SHOWN_CORRELATIONS = 50


def _note(text: str) -> str:
    return f'<p class="note">{html.escape(text)}</p>\n'


def _pictures(result: AnalysisRecord, rows: Sequence[Sequence[Panel]]) -> str:
    """Return the plots as embedded images. They bypass pyplot, so no window opens."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return _note("Pictures are left out, as matplotlib is not installed.") if rows else ""

    def picture(panel: Panel) -> str:
        figure, png = Figure(PANEL_SIZE, layout="constrained"), io.BytesIO()
        ax = panel(wrap(result), ax=figure.add_subplot())
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
        alt, data = ax.get_title() or ax.get_xlabel(), base64.b64encode(png.getvalue()).decode()
        return f'<img alt="{html.escape(alt)}" src="data:image/png;base64,{data}">\n'

    return "".join(f'<div class="plots">\n{"".join(map(picture, row))}</div>\n' for row in rows)


def _input_tables(inputs: Inputs) -> str:
    """Return a table of the inputs' distributions, and one of their largest correlations."""
    marginals = zip(inputs.names, inputs.marginals, strict=True)
    if not inputs.declared:
        note = _note("No input distributions were declared, so the answers are about the rows.")
        rows = [(n, f"mean {m.loc:.6g}, standard deviation {m.scale:.6g}") for n, m in marginals]
        return note + markup.table(rows)
    table = markup.table([(name, marginal.in_words()) for name, marginal in marginals])
    if inputs.correlation is None:
        return table
    i, j = np.nonzero(np.triu(inputs.correlation, 1))
    values = inputs.correlation[i, j]
    largest = np.argsort(-np.abs(values), kind="stable")[:_SHOWN_CORRELATIONS]
    rows = [(f"{inputs.names[i[k]]} and {inputs.names[j[k]]}", f"{values[k]:.3g}") for k in largest]
    return table + markup.table(rows, "Largest correlations")


def check_page(path: FilePath) -> None:
    """Refuse to replace a file that is not an HTML page, such as a study or a table of runs."""
    target = checked_path(path)
    has_html_suffix = target.suffix.lower() in (".html", ".htm")
    if target.is_file() and (is_study(target) or not has_html_suffix):
        with open(target, "rb") as stream:
            if stream.read(256).lstrip()[:1] not in (b"", b"<"):
                raise FileExistsError(f"'{path}' exists and is no HTML page; choose another name")


def write_page(
    result: AnalysisRecord, path: FilePath, asked: Rows | None = None, warnings: Sequence[str] = ()
) -> None:
    """Write the page atomically, adding the rows of `asked` answers and their `warnings`."""
    check_page(path)
    (title, answers), (directions_title, directions) = sections(result, asked or [])
    *output_panels, direction_panels = panels(result)
    parts = [_HEAD, markup.warnings([*map(str, result.diagnostics), *warnings])]
    parts += [markup.element("h2", title), markup.table(answers), _note(_ANSWERS_NOTE)]
    parts.append(_pictures(result, output_panels))
    if (indices := default_indices(result.predictor)) is not None:
        outputs = (result.subspace.outputs or (None,))[:SHOWN_OUTPUTS]
        if indices.overall is not None and is_curve(result.subspace.outputs):
            indices, outputs = indices.overall, ("all outputs together",)
        parts += [markup.element("h2", "Which inputs matter"), _note(_INDICES_NOTE)]
        parts += [index_table(indices, i, name) for i, name in enumerate(outputs)]
    parts += [markup.element("h2", directions_title), _note(_DIRECTIONS_NOTE)]
    parts += [markup.table(directions), _pictures(result, [direction_panels])]
    parts += [markup.element("h2", "Inputs"), _input_tables(result.subspace.inputs)]
    seed = "not recorded" if result.rng is None else f"rng={result.rng}"
    parts += [_note(f"Written by gas {__version__}. Seed: {seed}."), "</body>\n</html>\n"]
    with replacing(checked_path(path)) as stream:
        stream.write("".join(parts).encode("utf-8", "xmlcharrefreplace"))
