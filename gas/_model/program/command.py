"""The words of a program's command, and the scripts among them."""

import codecs
import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gas._model.program.templates import PLACEHOLDER

_SCRIPT_SUFFIXES = {".awk", ".bat", ".cmd", ".jl", ".m", ".pl", ".ps1", ".py", ".r", ".sh", ".tcl"}
_BINARY_SIGNATURES = (b"\x7fELF", b"MZ\x90", b"\xcf\xfa\xed\xfe")  # Linux, Windows and macOS
_SCRIPT_BYTES = 2**20  # how much of a script is searched for the names of others


def split_command(command: Any) -> list[str]:
    """Split a command as a POSIX shell would, but keep each placeholder within one word."""
    if isinstance(command, str):
        masked = PLACEHOLDER.sub(lambda match: match[0].replace(" ", "\0"), command)
        lexed = shlex.split(masked.replace("\\", "\\\\") if os.name == "nt" else masked)
        if {"|", "<", ">", ">>", "2>&1", "&&", ";"} & {*masked.split()} & {*lexed}:
            raise ValueError(
                f"the command {command!r} needs a shell, which is never used; put it in a script"
            )
        command = [word.replace("\0", " ") for word in lexed]
    if isinstance(command, os.PathLike):
        command = [command]
    if not isinstance(command, Sequence) or not command:
        raise ValueError(f"command must be a string or a list of words; got {command!r}")
    return [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]


def _start_of(path: Path, size: int = 256) -> bytes:
    """The first bytes of a file, or none if it is no file that may be read."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return b""
    with open(path, "rb") as file:
        return file.read(size)


def is_script(path: Path) -> bool:
    start = _start_of(path).removeprefix(codecs.BOM_UTF8)
    return start.startswith(b"#!") or (bool(start) and path.suffix.lower() in _SCRIPT_SUFFIXES)


def with_helpers(script: Path) -> list[Path]:
    """The `script`, and the scripts, modules and executables below its folder that it names.

    Data files are left out, since one may be the result of an earlier run.
    """
    found = [script]
    for caller in found:  # which grows as helpers are found
        text = os.fsdecode(_start_of(caller, _SCRIPT_BYTES)) if is_script(caller) else ""
        text = re.sub(r"\$\{?\w+\}?", " ", text)  # in a shell, $HERE/bin/solve is below the script
        for word in sorted(set(re.findall(r"\w[\w./+-]*", text))):
            named = Path(os.path.normpath(caller.parent / word))
            module = caller.parent / word.partition(".")[0]
            helpers = [named, Path(f"{module}.py"), caller.parent / f"{word.replace('.', '/')}.py"]
            if os.path.isfile(module / "__init__.py"):
                helpers += sorted(module.rglob("*.py"))
            for helper in helpers:
                is_code = is_script(helper) or _start_of(helper).startswith(_BINARY_SIGNATURES)
                if is_code and helper not in found and helper.is_relative_to(script.parent):
                    found.append(helper)
    return found


def check_interpreter(script: Path) -> None:
    """Refuse a script that cannot start. The system would only say that it does not exist."""
    first_line = _start_of(script).partition(b"\n")[0]
    if os.name == "nt" or not first_line.removeprefix(codecs.BOM_UTF8).startswith(b"#!"):
        return
    if first_line.endswith(b"\r") or first_line.startswith(codecs.BOM_UTF8):
        raise ValueError(
            f"the script '{script}' has Windows line ends (CR LF) or a byte-order mark, so this "
            "system cannot start it; save it with Unix line ends, for example with dos2unix"
        )
    for interpreter in os.fsdecode(first_line[2:]).split()[:1]:
        if shutil.which(interpreter) is None:
            raise FileNotFoundError(
                f"the script '{script}' asks for the interpreter '{interpreter}', which was not "
                "found; correct its first line"
            )
