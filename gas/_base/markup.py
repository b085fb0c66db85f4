"""Pieces of HTML for notebooks and reports. All text is escaped, since it may come from users."""

from collections.abc import Sequence
from html import escape

_CELL = "padding:.15em 1.2em .15em 0;text-align:left;vertical-align:top;overflow-wrap:anywhere"
_NAME = f"{_CELL};font-weight:normal;min-width:7em"
_CAPTION = "text-align:left;font-weight:bold;caption-side:top;min-width:16em"


def element(tag: str, text: str, style: str = "") -> str:
    opening = f'{tag} style="{style}"' if style else tag
    return f"<{opening}>{escape(text)}</{tag}>"


def table(rows: Sequence[Sequence[str]], caption: str = "", header: Sequence[str] = ()) -> str:
    """Return a table whose first column names its rows."""
    lines = ["".join(element("th", cell, _CELL) for cell in header)] if header else []
    for name, *cells in rows:
        lines.append(element("th", name, _NAME) + "".join(element("td", c, _CELL) for c in cells))
    title = element("caption", caption, _CAPTION) if caption else ""
    body = title + "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<table style="margin:0 0 1em;border-collapse:collapse">{body}</table>\n'


def warnings(texts: Sequence[str]) -> str:
    style = "border-left:4px solid #d97706;padding:.3em .8em;margin:.5em 0"
    return "".join(element("p", f"Warning: {text}", style) for text in texts)


def block(content: str) -> str:
    """Wrap HTML for a notebook, so that MathJax does not read dollar signs as formulas."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{content}</div>'
