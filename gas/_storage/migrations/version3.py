"""Converting an analysis from format version 3, which release 0.3.0 wrote.

Version 3 only added keys to version 2, so the same steps serve that.
"""

from typing import Any


def analysis_content(content: dict[str, Any]) -> dict[str, Any]:
    """Name the columns of the runs, and give each warning about an extreme its subject."""
    if content["runs"]:
        content["runs"]["names"] = content["subspace"]["inputs"]["names"]
        content["runs"]["outputs"] = content["subspace"]["survey"]["outputs"]
    for diagnostic in content["diagnostics"]:
        for subject in ("minimum", "maximum"):  # only the message's first word showed it
            if diagnostic["code"] == "aim_unsettled" and diagnostic["message"].startswith(subject):
                diagnostic["subject"] = subject
    return content
