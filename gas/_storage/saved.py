"""Reading a saved analysis of any released format version.

The header of an older version is converted to the current one before any record is built.
"""

import json
import os
from typing import IO, Any

import numpy as np

from gas._answers.analysis_record import AnalysisRecord
from gas._base.checks import read_only
from gas._base.errors import Message, Option
from gas._base.files import check_version, checked_path, is_study
from gas._storage import archive
from gas._storage.migrations import version1, version3
from gas._storage.names import STORED_NAMES


def read_record(stream: IO[bytes], expected: type) -> Any:
    """Read the record in an archive, which must be of the `expected` class."""
    members = archive.open_archive(stream)
    if (name := members.testzip()) is not None:
        raise ValueError(f"the checksum of {name} does not match")
    header = json.loads(members.read(archive.HEADER))
    content = header["content"]
    if expected is AnalysisRecord and header["version"] == 1:
        content = version1.analysis_content(content)
    if expected is AnalysisRecord and header["version"] <= 3:
        content = version3.analysis_content(content)
    record = archive.read(members, content)
    if not isinstance(record, expected):
        raise ValueError(f"it holds no {STORED_NAMES.get(expected, expected.__name__)}")
    if isinstance(record, AnalysisRecord):  # lock the arrays that are locked in a new result
        for array in (*vars(record.subspace.survey).values(), *vars(record.mean).values()):
            if isinstance(array, np.ndarray):
                read_only(array)
    return record


def read_analysis(path: str | os.PathLike[str]) -> AnalysisRecord:
    """Read the file of a saved analysis, or raise a ValueError that says what is wrong with it."""
    path = checked_path(path)
    if is_study(path):
        raise ValueError(
            f"'{path}' is a study, not a saved analysis; use gas.Study(path).result() to read it"
        )
    with open(path, "rb") as stream:
        if stream.read(2) != b"PK":  # the first bytes of every ZIP archive
            what = "not a saved analysis" if stream.tell() else "empty"
            readable = Option("save", python="a file from Analysis.save")
            raise ValueError(Message(f"'{path}' is {what}; give ", readable))
        with archive.reading(path):
            members = archive.open_archive(stream)
            has_header = archive.HEADER in members.namelist()
            header = dict(json.loads(members.read(archive.HEADER))) if has_header else {}
        if header.get("format") != archive.FORMAT:
            raise ValueError(f"'{path}' is a ZIP archive, but not a saved analysis")
        check_version(f"'{path}'", header.get("version"), archive.VERSION)
        with archive.reading(path):
            return read_record(stream, AnalysisRecord)
