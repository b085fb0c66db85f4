"""The commands, their arguments and their help.

`_ARGUMENTS` defines each argument once, and `build_parser` lists the ones that each command takes.
The ``_parse`` functions convert an argument's text, and explain what is expected if they cannot.
"""

import math
import re
import textwrap
from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from gas._base.checks import MAX_OUTPUTS
from gas._base.version import __version__
from gas._cli.commands.ask import ask, extend
from gas._cli.commands.demo import DEMOS, demo
from gas._cli.commands.fit import fit
from gas._cli.commands.report import predict, report
from gas._cli.commands.run import run
from gas._cli.commands.tell import tell
from gas._model.model import MAX_WORKERS


class UsageError(Exception):
    """An argument is unknown, missing or malformed."""


class _Parser(ArgumentParser):
    """A parser that raises `UsageError` instead of printing its usage and exiting."""

    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working as soon as a new flag began the same way.
        super().__init__(formatter_class=RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        # By default argparse takes a number such as -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def add(self, names: str, **overrides: Any) -> None:
        """Add the entries of `_ARGUMENTS` with these space-separated `names`."""
        for name in names.split():
            self.add_argument(name, **_ARGUMENTS[name] | overrides)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse unknown arguments here, so that the error points to the subcommand's help."""
        known, unknown = super().parse_known_args(*args, **kwargs)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return known, unknown


def _whole_number(least: int, most: int | None = None) -> Callable[[str], int]:
    """Return a parser of whole numbers in a range. It also accepts 10_000 and 1e4."""

    def parse(text: str) -> int:
        if match := re.fullmatch(r"([0-9]{1,40})(?:[eE]\+?([0-9]))?", text.replace("_", "")):
            value = int(match[1]) * 10 ** int(match[2] or 0)
            if least <= value <= (most or math.inf):
                return value
        span = f"from {least} to {most}" if most else f"of {least} or more"
        raise ArgumentTypeError(f"give a whole number {span}, not {text!r}")

    return parse


def _numbered_names(text: str) -> list[str]:
    """Expand a range such as c_{1..48}h or t{00..60..5}, as a shell does."""
    if not (match := re.search(r"\{(-?\d{1,9})\.\.(-?\d{1,9})(?:\.\.([1-9]\d{0,8}))?\}", text)):
        return [text]
    first, last, step = (int(number or 1) for number in match.groups())
    numbers = range(first, last + 1, step) if first <= last else range(first, last - 1, -step)
    endings = _numbered_names(text[match.end() :])
    if len(numbers) * len(endings) > MAX_OUTPUTS:
        raise ArgumentTypeError(f"{text} gives over {MAX_OUTPUTS:,} names, which is the limit")
    is_padded = any(re.match(r"-?0\d", end) for end in match.groups()[:2])
    width = max(len(match[1]), len(match[2])) if is_padded else 0
    return [f"{text[: match.start()]}{i:0{width}}{end}" for i in numbers for end in endings]


def _parse_failure_values(text: str) -> list[float]:
    with suppress(ValueError):
        return [] if text.lower() in ("", "none", "[]") else [*map(float, text.split(","))]
    raise ArgumentTypeError(f"give numbers such as -9999,1e30, or none, not {text!r}")


def _parse_share(text: str) -> float:
    with suppress(ValueError):
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    raise ArgumentTypeError(f"give a share such as 0.001 or 0.1%, not {text!r}")


def _parse_outputs(text: str) -> list[str] | int:
    return _whole_number(1, MAX_OUTPUTS)(text) if text.isdecimal() else _parse_names(text)


def _parse_names(text: str) -> list[str]:
    names = [name for part in text.split(",") for name in _numbered_names(part.strip())]
    if not all(names) or len(set(names)) < len(names):
        raise ArgumentTypeError(f"give distinct names, as in lift,drag, not {text!r}")
    return names


def _parse_encoding(text: str) -> str:
    with suppress(LookupError, ValueError):
        "a".encode(text)
        return text
    raise ArgumentTypeError(f"unknown encoding {text!r}; give one such as cp1250")


def _parse_seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < (seconds := float(text)) < math.inf:
            return seconds
    raise ArgumentTypeError(f"give a number of seconds above 0, not {text!r}")


def _parse_levels(text: str) -> list[float]:
    with suppress(ValueError):
        levels = [float(q.rstrip("% ")) / (100 if "%" in q else 1) for q in text.split(",")]
        if all(0 < level < 1 for level in levels):
            return levels
    raise ArgumentTypeError(f"give a level between 0 and 1, as in 0.95, not {text!r}")


def _parse_limit(text: str) -> tuple[str, float]:
    """Return the name of an output, which is empty for all outputs, and the limit."""
    name, _, number = text.rpartition("=")
    with suppress(ValueError):
        if math.isfinite(limit := float(number)):
            return name.strip(), limit
    raise ArgumentTypeError(f"give a limit such as 0.2 or drag=0.2, not {text!r}")


def _parse_noise(text: str) -> tuple[str, float, bool]:
    """Return the outputs' pattern, which is empty for all, the noise, and whether it is in %."""
    name, _, number = text.rpartition("=")
    in_percent = number.endswith("%")
    with suppress(ValueError):
        if 0 < (noise := float(number.removesuffix("%"))) < math.inf:
            return name.strip(), noise / 100 if in_percent else noise, in_percent
    raise ArgumentTypeError(f"give a noise such as 0.2, 5% or 'flow_*=0.2', not {text!r}")


def _value(metavar: str | None, help: str, type: Any = None, **options: Any) -> dict[str, Any]:
    """Return the keywords of `add_argument` for an argument that takes a value."""
    return {"metavar": metavar, "help": help, "type": type, **options}


def _switch(help: str) -> dict[str, Any]:
    return {"action": "store_true", "help": help}


_REPEATABLE: dict[str, Any] = {"action": "append", "default": []}
_LIMIT = _REPEATABLE | {"type": _parse_limit}
_ARGUMENTS = {
    "name": _value("NAME", ", ".join(DEMOS), nargs="?", default="ebola", choices=DEMOS),
    "target": _value("MODULE:FUNCTION", "MODULE may be a .py file", nargs="?"),
    "study": _value("STUDY", "the study's file"),
    "results": _value("RESULTS", "one table or more", nargs="+"),
    "source": _value("SOURCE", "a finished study or checkpoint, or a file from --save"),
    "points": _value("POINTS", "a table with a column for each input"),
    "runs": _value("RUNS", "a table with a row for each run, or several side by side", nargs="+"),
    # The analysis
    "--inputs": _value("FILE", "a row for each input, such as k,uniform,0.1,0.4"),
    "--budget": _value("N", "the most model runs to spend", _whole_number(1)),
    "--outputs": _value(
        "A,B",
        "the outputs, such as lift,drag or 'c_{1..48}h', or their count",
        _parse_outputs,
    ),
    "--dim": _value(
        "K", "the number of active directions (default: chosen by held-out error)", _whole_number(1)
    ),
    "--seed": _value("S", "makes the result repeatable", _whole_number(0)),
    "--no-predictor": _switch("save the time and memory of fitting the predictor"),
    # Running the model
    "--per-point": _switch("the function takes one point (d,), not a batch (n, d)"),
    "--on-failure": _value(
        None, "stop at a failed run, or go on without it and risk a bias", choices=("raise", "drop")
    ),
    "--failure-values": _value(
        "X,Y",
        "the values that mark a failed run, or none (default: such as -9999)",
        _parse_failure_values,
        action="extend",
    ),
    "--noisy": {
        "action": BooleanOptionalAction,
        "help": "two runs at one point can differ, or never do (default: find out if it matters)",
    },
    "--workers": _value("N", "run the model in N processes", _whole_number(1, MAX_WORKERS)),
    "--timeout": _value(
        "SECONDS",
        "kill a run that takes longer, with its child processes; it has then failed",
        _parse_seconds,
    ),
    "--checkpoint": _value("FILE", "record runs as they finish; the same command then resumes"),
    "--runs": _value(
        "FILE",
        "earlier runs, which cost no budget: a table, a study or a saved analysis",
        dest="earlier_runs",
        **_REPEATABLE,
    ),
    # An external program
    "--command": _value(
        "COMMAND", "a program to run for each point, in place of a function", dest="program"
    ),
    "--template": _value("FILE", "an input deck with placeholders such as {{load}}", **_REPEATABLE),
    "--file": _value("PATH", "a file or folder that each run gets a copy of", **_REPEATABLE),
    "--read": _value(
        "NAME[@FILE]=PATTERN",
        "an output: the group of the last match in standard output or FILE",
        **_REPEATABLE,
    ),
    "--folder": _value("PATH", "where the runs' folders are made (default: a temporary place)"),
    "--keep": _value(
        None, "which runs' folders stay (default: failed)", choices=("failed", "all", "none")
    ),
    # The result
    "--to": _value("FILE", "write the CSV here (default: standard output)"),
    "--json": _switch("print JSON in place of the summary"),
    "--save": _value("FILE", "save the analysis, for report and predict"),
    "--plot": _value("FILE", "draw an overview: .png, .pdf or .svg"),
    "--html": _value("FILE", "write a report as one self-contained page"),
    "--quantile": _value(
        "Q", "such as 0.99, or 0.5,0.99", _parse_levels, action="extend", default=[]
    ),
    "--above": _value("[OUTPUT=]X", "the probability of an output above this limit", **_LIMIT),
    "--below": _value("[OUTPUT=]X", "the probability of an output below this limit", **_LIMIT),
    "--minimum": _switch("the run with the least value"),
    "--maximum": _switch("the run with the greatest value"),
    "--select": _value(
        "PATTERN", "show only these outputs, such as capacity or 'V_*'", **_REPEATABLE
    ),
    "--given": _value(
        "NAME=MARGINAL",
        "what if an input were, say, gap=0.001 or k=normal,2,0.1; or a file of such rows",
        **_REPEATABLE,
    ),
    "--effects": _value("FILE", "draw the mean output against each leading input"),
    "--title": _value("TEXT", "the title of the --html page"),
    "--aim": _switch("choose the runs to answer the one question that is asked"),
    "--aim-output": _value("NAME", "the output that --aim is for, if there are several"),
    "--observed": _value("FILE", "a table of measurements of the outputs, to calibrate to"),
    "--noise": _value(
        "[PATTERN=]SD",
        "their standard deviation, such as 0.2 or 5%% (default: unknown)",
        _parse_noise,
        **_REPEATABLE,
    ),
    "--relative": _switch("their errors are in proportion to their size"),
    "--correlated": {
        "action": BooleanOptionalAction,
        "help": "whether their errors are correlated along a curve (default: as they show)",
    },
    "--tolerance": _value("SHARE", "stop once --aim knows a chance so well, as 10%%", _parse_share),
    "--any": _switch("one chance, that any of the limits is passed"),
    "--design": _value("A,B", "the inputs to choose, for the least cost", _parse_names),
    "--minimize": _value("OUTPUT", "the output whose mean is that cost"),
    "--risk": _value("P", "the allowed chance that the design passes any limit", _parse_share),
    # Reading tables
    "--decimal": _value(
        "MARK", "the decimal mark, . or , if a file leaves it open", choices=(".", ",")
    ),
    "--encoding": _value(
        "NAME", "the code page of files that are not Unicode, such as cp1250", _parse_encoding
    ),
    "--sheet": _value("NAME", "the sheet of a workbook, if several could be meant"),
    "--output": _value("NAME", "the column of results, if several could be meant"),
    "--columns": _value("PATTERN", "the inputs, such as a,b,c or 'x*' (default: all others)"),
    "--exclude": _value("PATTERN", "columns that are not inputs, such as drag or 'dy_*'"),
    "--gradients": _value("PATTERN", "an output's derivative by each input, such as 'dy_*'"),
}
_QUESTION_FLAGS = "--quantile --above --below --any --minimum --maximum"
_QUESTION_FLAGS += " --observed --noise --relative --correlated"
_RESULT_FLAGS = f"{_QUESTION_FLAGS} --select --given --json --save --plot --effects --html --title"
_AIM_FLAGS = "--aim --aim-output --tolerance --design --minimize --risk"
_READING_FLAGS = "--decimal --encoding --sheet"


def build_parser() -> ArgumentParser:
    """Build the parser. It sets ``args.command`` to the function that carries out the command."""
    parser = _Parser(
        prog="gas",
        description="Find what drives a model, how its output is spread, and a surrogate for it.",
        epilog="example:\n  gas demo\n  gas run model.py:f --inputs inputs.csv --budget 2000",
    )
    parser.add_argument("--version", action="version", version=f"gas {__version__}")
    parser.set_defaults(command=lambda args: parser.print_help())
    # `gas demo` writes a result too, but lacks these flags.
    parser.set_defaults(json=False, save=None, html=None, quantile=[], above=[], below=[])
    parser.set_defaults(no_predictor=False, minimum=False, maximum=False)
    parser.set_defaults(select=[], given=[], effects=None)
    parser.set_defaults(
        observed=None, noise=[], relative=False, correlated=None, design=None, any=False
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(function: Callable[..., Any], summary: str, details: str, *examples: str) -> Any:
        sub = commands.add_parser(
            function.__name__,
            help=summary,
            description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}. {details}", 78),
            epilog="\n  ".join(["example:", *examples]),
        )
        sub.set_defaults(command=function)
        return sub

    command(
        demo,
        "analyse a model from the paper",
        "The default is the reproduction number of Ebola in Liberia.",
        "gas demo heston --plot heston.png",
    ).add("name --plot")

    sub = command(
        run,
        "analyse a Python function or a program",
        "A function maps points (n, d), with columns in the order of the inputs file, to values "
        "(n,). A gas.Model needs no inputs file. What a function prints goes to standard error.",
        "gas run model.py:simulate --inputs inputs.csv --budget 2000 --seed 0",
        "gas run model:model --budget 2000 --workers 8 --checkpoint runs.study",
        "gas run model:model --budget 300 --aim --above 0.02",
        "gas run model:model --budget 200 --observed flows.csv --noise 0.2",
        "gas run model:model --budget 200 --design w,t --minimize mass --above sag=2 --risk 0.001",
        "gas run --command 'fem a.inp' --template a.inp --read 'u=u = (.+)' --inputs x.csv "
        "--budget 200",
    )
    sub.add("target --inputs --command --template --file --read --folder --keep")
    sub.add("--budget", required=True)
    sub.add("--outputs --dim --seed --per-point --on-failure --workers --timeout --checkpoint")
    sub.add("--failure-values --runs --noisy --no-predictor")
    sub.add(f"{_AIM_FLAGS} {_RESULT_FLAGS} {_READING_FLAGS}")

    sub = command(
        ask,
        "write the points that a study needs run, as CSV",
        "With --inputs and --budget it starts the study. A study takes several rounds of ask "
        "and tell; once it is finished, ask exits with code 3.",
        "gas ask beam.study --inputs inputs.csv --budget 500 --to points.csv",
        "gas ask beam.study --to points.csv",
    )
    sub.add("study --inputs --budget --outputs --dim --seed --noisy --failure-values --runs --to")
    sub.add(f"{_AIM_FLAGS} {_QUESTION_FLAGS} {_READING_FLAGS}")

    command(
        tell,
        "read results into a study",
        "A file has the column id and a column for each output, with rows in any order. NaN is "
        "a failed run, and an empty cell one still to be made. Columns of inputs are checked "
        "against the points that were asked.",
        "gas tell beam.study results.csv",
    ).add(f"study results --output --on-failure --failure-values --no-predictor {_READING_FLAGS}")

    sub = command(
        extend,
        "raise the budget of a study or checkpoint",
        "It may be finished or not. Every run is kept and used.",
        "gas extend beam.study --budget 1000",
        "gas extend beam.study --budget 1200 --aim --minimum",
    )
    sub.add("study")
    sub.add("--budget", required=True)
    sub.add(f"{_AIM_FLAGS} {_QUESTION_FLAGS} {_READING_FLAGS}")

    command(
        report,
        "show a finished study or a saved analysis",
        "The model is not needed.",
        "gas report beam.study --plot beam.png --save beam.gas",
        "gas report beam.study --quantile 0.99 --above 0.02 --html beam.html",
    ).add(f"source --no-predictor {_RESULT_FLAGS} {_READING_FLAGS}")

    command(
        predict,
        "predict the outputs at new points, as CSV",
        "The model is not needed.",
        "gas predict beam.gas designs.csv --to predictions.csv",
    ).add(f"source points --to --no-predictor {_READING_FLAGS}")

    sub = command(
        fit,
        "analyse a table of runs that exist already",
        "Without --inputs, every other column of numbers is an input, and the mean is that of "
        "the rows.",
        "gas fit runs.csv --output lift --output drag --save wing.gas",
        "gas fit designs.csv results.xlsx --output lift --gradients 'dlift_*'",
    )
    output_help = "a column to explain, or a pattern such as 'T_*'; repeat it for several"
    sub.add("runs")
    sub.add("--output", action="append", required=True, help=output_help)
    sub.add("--inputs")
    sub.add("--columns --exclude --gradients", **_REPEATABLE)
    sub.add("--dim --failure-values")
    sub.add("--seed", default=0, help="seeds the cross-validation folds (default: 0)")
    sub.add(f"--no-predictor {_RESULT_FLAGS} {_READING_FLAGS}")
    return parser
