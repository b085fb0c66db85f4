"""Converting an analysis from format version 3, which release 0.3.0 wrote."""

from typing import Any


def analysis_content(content: dict[str, Any]) -> dict[str, Any]:
    """Give each warning about an extreme its subject, which only its first word showed."""
    for diagnostic in content["diagnostics"]:
        for subject in ("minimum", "maximum"):
            if diagnostic["code"] == "aim_unsettled" and diagnostic["message"].startswith(subject):
                diagnostic.setdefault("subject", subject)
    return content
