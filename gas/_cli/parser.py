"""The commands, their flags and their help."""

import argparse
from collections.abc import Callable
from importlib import metadata
from typing import Any, NoReturn

from gas._cli import demo


class UsageError(Exception):
    """The words of a command do not make sense, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working as soon as a new flag began the same way.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")


def _version() -> str:
    try:
        return metadata.version("global-active-subspace")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gas",
        description="Find the few directions that drive a model, a surrogate, and the mean.",
        epilog="example:\n  gas demo",
    )
    parser.add_argument("--version", action="version", version=f"gas {_version()}")
    parser.set_defaults(command=None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(function: Callable[..., Any], summary: str, example: str) -> Any:
        sub = commands.add_parser(
            function.__name__, help=summary, description=summary, epilog=f"example:\n  {example}"
        )
        sub.set_defaults(command=function)
        return sub

    sub = command(demo.demo, "analyse a model from the paper", "gas demo heston --plot heston.png")
    sub.add_argument("name", nargs="?", default="ebola", choices=demo.DEMOS)
    sub.add_argument("--plot", metavar="FILE", help="draw an overview: .png, .pdf or .svg")
    return parser
