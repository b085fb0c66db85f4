"""The commands, their flags and their help."""

import argparse
import math
import re
import textwrap
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from gas._base.version import __version__
from gas._cli.commands.ask import ask, extend
from gas._cli.commands.demo import DEMOS, demo
from gas._cli.commands.fit import fit
from gas._cli.commands.report import predict, report
from gas._cli.commands.run import run
from gas._cli.commands.tell import tell
from gas._model.model import MAX_OUTPUTS, MAX_WORKERS


class UsageError(Exception):
    """The words of a command do not make sense, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working as soon as a new flag began the same way.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )
        self._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e-3 would pass for a flag

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        """Let a command refuse unknown words itself, so that the error points to its own help."""
        known, unknown = super().parse_known_args(*args, **kwargs)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return known, unknown


def _whole(least: int, most: int | None = None) -> Callable[[str], int]:
    def read(text: str) -> int:
        if match := re.fullmatch(r"([0-9]{1,40})(?:[eE]\+?([0-9]))?", text.replace("_", "")):
            value = int(match[1]) * 10 ** int(match[2] or 0)
            if least <= value <= (most or value):
                return value
        span = f"from {least} to {most}" if most else f"of {least} or more"
        raise argparse.ArgumentTypeError(f"give a whole number {span}, not {text!r}")

    return read


def _names(text: str) -> list[str] | int:
    if text.isdecimal():
        return _whole(1, MAX_OUTPUTS)(text)
    names = [name.strip() for name in text.split(",")]
    if not all(names) or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError(f"give distinct names, as in lift,drag, not {text!r}")
    return names


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(
            f"unknown encoding {text!r}; give one such as cp1250"
        ) from None
    return text


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < (seconds := float(text)) < math.inf:
            return seconds
    raise argparse.ArgumentTypeError(f"give a number of seconds above 0, not {text!r}")


def _levels(text: str) -> list[float]:
    with suppress(ValueError):
        levels = [float(q.rstrip("% ")) / (100 if "%" in q else 1) for q in text.split(",")]
        if all(0 < level < 1 for level in levels):
            return levels
    raise argparse.ArgumentTypeError(f"give a level between 0 and 1, as in 0.95, not {text!r}")


def _limit(text: str) -> list[tuple[str, float]]:
    name, _, number = text.rpartition("=")
    with suppress(ValueError):
        if math.isfinite(value := float(number)):
            return [(name.strip(), value)]
    raise argparse.ArgumentTypeError(f"give a limit such as 0.2 or drag=0.2, not {text!r}")


_LIST: dict[str, Any] = {"action": "extend", "default": []}
_LIMIT = _LIST | {"metavar": "[OUTPUT=]X", "type": _limit}
_COLUMNS: dict[str, Any] = {"metavar": "PATTERN", "action": "append", "default": []}
_FLAGS: dict[str, dict[str, Any]] = {
    "--inputs": {"metavar": "FILE", "help": "a row for each input, such as k,uniform,0.1,0.4"},
    "--budget": {"metavar": "N", "type": _whole(1), "help": "the most model runs to spend"},
    "--outputs": {
        "metavar": "A,B",
        "type": _names,
        "help": "the names of several outputs, or their count",
    },
    "--dim": {
        "metavar": "K",
        "type": _whole(1),
        "help": "the number of active directions (default: chosen by held-out error)",
    },
    "--seed": {"metavar": "S", "type": _whole(0), "help": "makes the result repeatable"},
    "--per-point": {
        "action": "store_true",
        "help": "the function takes one point (d,), not a batch (n, d)",
    },
    "--on-failure": {
        "choices": ("raise", "drop"),
        "help": "stop at a failed run, or go on without it and risk a bias",
    },
    "--workers": {
        "metavar": "N",
        "type": _whole(1, MAX_WORKERS),
        "help": "run the model in N processes",
    },
    "--timeout": {
        "metavar": "SECONDS",
        "type": _seconds,
        "help": "kill a run that takes longer, with its child processes; it has then failed",
    },
    "--checkpoint": {
        "metavar": "FILE",
        "help": "record runs as they finish; the same command then resumes",
    },
    "--to": {"metavar": "FILE", "help": "write the CSV here (default: standard output)"},
    "--json": {"action": "store_true", "help": "print JSON in place of the summary"},
    "--save": {"metavar": "FILE", "help": "save the analysis, for report and predict"},
    "--plot": {"metavar": "FILE", "help": "draw an overview: .png, .pdf or .svg"},
    "--html": {"metavar": "FILE", "help": "write a report as one self-contained page"},
    "--quantile": _LIST | {"metavar": "Q", "type": _levels, "help": "such as 0.99, or 0.5,0.99"},
    "--above": _LIMIT | {"help": "the probability of an output above this limit"},
    "--below": _LIMIT | {"help": "the probability of an output below this limit"},
    "--decimal": {
        "choices": (".", ","),
        "metavar": "MARK",
        "help": "the decimal mark, . or , if a file leaves it open",
    },
    "--sheet": {"metavar": "NAME", "help": "the sheet of a workbook, if several could be meant"},
    "--columns": _COLUMNS | {"help": "the inputs, such as a,b,c or 'x*' (default: all others)"},
    "--exclude": _COLUMNS | {"help": "columns that are no inputs, such as drag or 'dy_*'"},
    "--gradients": _COLUMNS | {"help": "an output's derivative by each input, such as 'dy_*'"},
    "--encoding": {
        "metavar": "NAME",
        "type": _encoding,
        "help": "the code page of files that are not Unicode, such as cp1250",
    },
}
_RESULT = "--quantile --above --below --json --save --plot --html"
_READING = "--decimal --encoding --sheet"


def _add(parser: argparse.ArgumentParser, flags: str, *, required: str = "") -> None:
    for flag in flags.split():
        parser.add_argument(flag, required=flag == required, **_FLAGS[flag])


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gas",
        description="Find what drives a model, how its output is spread, and a stand-in for it.",
        epilog="example:\n  gas demo\n  gas run model.py:f --inputs inputs.csv --budget 2000",
    )
    parser.add_argument("--version", action="version", version=f"gas {__version__}")
    parser.set_defaults(
        command=None, json=False, save=None, html=None, quantile=[], above=[], below=[]
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(function: Callable[..., Any], summary: str, more: str, *examples: str) -> Any:
        sub = commands.add_parser(
            function.__name__,
            help=summary,
            description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}. {more}", 78),
            epilog="\n  ".join(["example:", *examples]),
        )
        sub.set_defaults(command=function)
        return sub

    sub = command(
        demo,
        "analyse a model from the paper",
        "The default is the reproduction number of Ebola in Liberia.",
        "gas demo heston --plot heston.png",
    )
    sub.add_argument(
        "name", metavar="NAME", nargs="?", default="ebola", choices=DEMOS, help=", ".join(DEMOS)
    )
    _add(sub, "--plot")

    sub = command(
        run,
        "analyse a Python function",
        "It maps points (n, d), with columns in the order of the inputs file, to values (n,). "
        "A gas.Model needs no inputs file. What the model prints goes to standard error.",
        "gas run model.py:simulate --inputs inputs.csv --budget 2000 --seed 0",
        "gas run model:model --budget 2000 --workers 8 --checkpoint runs.study",
    )
    sub.add_argument("target", metavar="MODULE:FUNCTION", help="MODULE may be a .py file")
    _add(sub, "--inputs --budget --outputs --dim --seed --per-point", required="--budget")
    _add(sub, f"--on-failure --workers --timeout --checkpoint {_RESULT} {_READING}")

    sub = command(
        ask,
        "write the points that a study needs run, as CSV",
        "With --inputs and --budget it starts the study. A study takes several rounds of ask "
        "and tell; once it is finished, ask exits with code 3.",
        "gas ask beam.study --inputs inputs.csv --budget 500 --to points.csv",
        "gas ask beam.study --to points.csv",
    )
    sub.add_argument("study", metavar="STUDY", help="the study's file")
    _add(sub, f"--inputs --budget --outputs --dim --seed --to {_READING}")

    sub = command(
        tell,
        "read results into a study",
        "A file has the column id and a column for each output, with rows in any order. NaN is "
        "a failed run, and an empty cell one still to be made. Columns of inputs are checked "
        "against the points that were asked.",
        "gas tell beam.study results.csv",
    )
    sub.add_argument("study", metavar="STUDY", help="the study's file")
    sub.add_argument("results", metavar="RESULTS", nargs="+", help="one table or more")
    sub.add_argument("--output", metavar="NAME", help="the column of results, if several could be")
    _add(sub, f"--on-failure {_READING}")

    sub = command(
        extend,
        "raise the budget of a study or checkpoint",
        "It may be finished or not. Every run is kept and used.",
        "gas extend beam.study --budget 1000",
    )
    sub.add_argument("study", metavar="STUDY", help="the study's file")
    _add(sub, "--budget", required="--budget")

    source = {"metavar": "SOURCE", "help": "a finished study or checkpoint, or a file from --save"}
    sub = command(
        report,
        "show a finished study or a saved analysis",
        "The model is not needed.",
        "gas report beam.study --plot beam.png --save beam.gas",
        "gas report beam.study --quantile 0.99 --above 0.02 --html beam.html",
    )
    sub.add_argument("source", **source)
    _add(sub, _RESULT)

    sub = command(
        predict,
        "predict the outputs at new points, as CSV",
        "The model is not needed.",
        "gas predict beam.gas designs.csv --to predictions.csv",
    )
    sub.add_argument("source", **source)
    sub.add_argument("points", metavar="POINTS", help="a table with a column for each input")
    _add(sub, f"--to {_READING}")

    sub = command(
        fit,
        "analyse a table of runs that exist already",
        "Without --inputs, every other column of numbers is an input, and the mean is that of "
        "the rows.",
        "gas fit runs.csv --output lift --output drag --save wing.gas",
        "gas fit designs.csv results.xlsx --output lift --gradients 'dlift_*'",
    )
    sub.add_argument(
        "runs",
        metavar="RUNS",
        nargs="+",
        help="a table with a row for each run, or several side by side",
    )
    explained = "a column to explain, or a pattern such as 'T_*'; repeat it for several"
    sub.add_argument("--output", metavar="NAME", action="append", required=True, help=explained)
    _add(sub, "--inputs --columns --exclude --gradients --dim")
    sub.add_argument(
        "--seed", **_FLAGS["--seed"] | {"default": 0, "help": "deals the folds (default: 0)"}
    )
    _add(sub, f"{_RESULT} {_READING}")
    return parser
