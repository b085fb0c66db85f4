"""The ``gas`` command. `docs/command-line.md` is its reference."""

import os
import sys
from collections.abc import Sequence
from typing import Any

from gas._base.errors import ModelError
from gas._cli.output import console
from gas._cli.parser import UsageError, build_parser

FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and give its exit code. Without `argv`, the process is the command's own."""
    if argv is None:
        _heed_lost_interrupts()
    with console.prepared():
        try:
            code = _dispatch(argv)
            sys.stdout.flush()
        except UsageError as error:
            console.say(f"error: {error}")
            return MISUSED
        except KeyboardInterrupt as interrupt:
            console.say(f"interrupted; {interrupt}" if interrupt.args else "interrupted")
            return INTERRUPTED
        except BrokenPipeError:
            console.abandon_output()
            return PIPE_CLOSED
        except (ValueError, OSError, ModelError, MemoryError) as error:
            console.abandon_output()
            console.say(f"error: {console.describe(error)}")
            return FAILED
    return code


def _heed_lost_interrupts() -> None:
    """End at once on a Ctrl-C that compiled code swallows, as Numba's callbacks can.

    To go on would ignore the user. Files survive a sudden end.
    """
    uncaught, unraisable = sys.excepthook, sys.unraisablehook

    def heed(kind: type[BaseException]) -> None:
        if issubclass(kind, KeyboardInterrupt):
            console.say("interrupted")
            os._exit(INTERRUPTED)

    def on_uncaught(kind: type[BaseException], *details: Any) -> None:
        heed(kind)
        uncaught(kind, *details)

    def on_unraisable(event: Any) -> None:
        heed(event.exc_type)
        unraisable(event)

    sys.excepthook, sys.unraisablehook = on_uncaught, on_unraisable


def _dispatch(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit:  # --help or --version has been printed
        return 0
    if args.command is None:
        parser.print_help()
        return 0
    args.own_process = argv is None
    return args.command(args) or 0
