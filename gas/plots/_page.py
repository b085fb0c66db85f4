"""The HTML report of `Analysis.report` and ``--html``.

The page holds the tables of the text summary and the plots of the overview figure. The plots are
embedded as PNG data, so the page needs no other file.
"""

import base64
import html
import io
import os
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gas._answers import selection
from gas._answers.answer import SHOWN_OUTPUTS, AnswerRecord
from gas._answers.indices import index_tables
from gas._base import markup
from gas._base.files import checked_path, is_study, replacing
from gas._base.version import __version__
from gas._fitting.predictor import thinned_predictor
from gas._inputs.inputs import Inputs
from gas._report.outputs import default_indices
from gas._report.report import Report
from gas.plots._figure import PANEL_SIZE, Limits, Panel, panels

FilePath = str | os.PathLike[str]

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em;
       color: #1f2937; background: white; font-variant-numeric: tabular-nums }
h2 { border-bottom: 1px solid #d1d5db; margin-top: 1.6em; font-size: 1.2em; break-after: avoid }
.plots { display: flex; flex-wrap: wrap; justify-content: center }
img { flex: 1 1 19em; min-width: 0; max-width: min(32em, 100%); align-self: start }
.decision { font-size: 1.15em; background: #f3f4f6; padding: .8em 1em .1em; border-radius: .4em }
.note { color: #4b5563; font-size: .9em }
</style>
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
_SHOWN_CORRELATIONS = _SHOWN_ANSWERS = 50


def _note(text: str) -> str:
    return f'<p class="note">{html.escape(text)}</p>\n'


def _pictures(rows: Sequence[Sequence[Panel]]) -> str:
    """Return the plots as embedded images. They bypass pyplot, so no window opens."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return _note("Pictures are left out, as matplotlib is not installed.") if rows else ""

    def picture(panel: Panel) -> str:
        figure = Figure(PANEL_SIZE)
        png = io.BytesIO()
        ax = panel(ax=figure.add_subplot())
        figure.tight_layout(pad=0.4)  # a layout engine would measure all the text three times
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
        alt = ax.get_title() or ax.get_xlabel()
        data = base64.b64encode(png.getvalue()).decode()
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


def _limits(answers: Sequence[AnswerRecord]) -> Limits:
    """The limits of the probabilities among `answers`, and the values of the quantiles."""
    limits: dict[str, list[float]] = defaultdict(list)
    for answer in answers:
        for (output, *asked), value in zip(
            answer.questions[:_SHOWN_ANSWERS], np.ravel(answer.value), strict=False
        ):
            name = answer.outputs[output] if answer.outputs else ""
            limits[name] += [value] if len(asked) == 1 else asked
    return limits


def write_page(report: Report, path: FilePath, title: str | None) -> None:
    """Write the page atomically. It leads with the answers to any aims, and with those asked."""
    check_page(path)
    if not isinstance(title := "Uncertainty analysis" if title is None else title, str):
        raise TypeError(f"title must be text; got {title!r}")
    result = report.result
    answers_title, rows = report.outputs
    directions_title, directions = report.directions
    leading = [("", report.leading), *report.changes]
    tables = "".join(markup.table(rows, caption) for caption, rows in leading if rows)
    answer_panels, method_panels = panels(report, _limits(report.answers))

    parts = [
        _HEAD,
        markup.element("title", title),
        "\n</head>\n<body>\n",
        markup.element("h1", title),
    ]
    parts += [
        f'<div class="decision">{tables}</div>\n' if tables else "",
        markup.warnings(report.warnings),
    ]
    parts += [
        markup.element("h2", answers_title),
        markup.table(rows),
        _note(_ANSWERS_NOTE),
    ]
    parts.append(_pictures(answer_panels))
    index_html = ""
    for part in selection.parts(result):
        if (indices := default_indices(part.predictor)) is not None and part.predictor is not None:
            names = thinned_predictor(part.predictor)[0].subspace.outputs
            whole = f"{names[0]} to {names[-1]} together" if names else ""
            index_html += index_tables(indices, names, SHOWN_OUTPUTS, whole)
    if index_html:
        parts += [markup.element("h2", "Which inputs matter"), _note(_INDICES_NOTE), index_html]
    parts += [markup.element("h2", f"The fit: {directions_title}"), _note(_DIRECTIONS_NOTE)]
    parts += [markup.table(directions), _pictures([method_panels])]
    parts += [markup.element("h2", "Inputs"), _input_tables(result.subspace.inputs)]
    seed = "not recorded" if result.rng is None else f"rng={result.rng}"
    parts += [_note(f"Written by gas {__version__}. Seed: {seed}."), "</body>\n</html>\n"]
    with replacing(checked_path(path)) as stream:
        stream.write("".join(parts).encode("utf-8", "xmlcharrefreplace"))
