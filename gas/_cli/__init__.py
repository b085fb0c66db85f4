"""The ``gas`` command. `docs/command-line.md` is its reference.

`main` parses the arguments (`parser`) and calls one function in `commands`. A command reports a
problem by raising an exception, which `main` turns into one line of text and an exit code.
"""

import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from gas._base.errors import ModelError
from gas._cli.output import console
from gas._cli.parser import UsageError, build_parser

# Exit codes. The last three follow the shell's convention of 128 plus the number of the signal.
FAILED = 1
MISUSED = 2
INTERRUPTED = 130
PIPE_CLOSED = 141
TERMINATED = 143


class _Terminated(KeyboardInterrupt):
    """The process was told to end, as by a job scheduler. It keeps its runs, as after Ctrl-C."""


def _terminate(*_: Any) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # so that a second signal ends it at once
    raise _Terminated


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code.

    Without `argv`, this is the process's entry point, and may change process-wide settings.
    """
    if argv is None:
        _exit_on_swallowed_interrupts()
        signal.signal(signal.SIGTERM, _terminate)
    with console.configured():
        try:
            code = _dispatch(argv)
            sys.stdout.flush()
        except UsageError as error:
            console.say(f"error: {error}")
            return MISUSED
        except KeyboardInterrupt as interrupt:
            console.say(f"interrupted; {interrupt}" if interrupt.args else "interrupted")
            return TERMINATED if isinstance(interrupt, _Terminated) else INTERRUPTED
        except BrokenPipeError:
            console.flush_or_discard_stdout()
            return PIPE_CLOSED
        except (ValueError, OSError, ModelError, MemoryError) as error:
            console.flush_or_discard_stdout()
            console.say(f"error: {console.describe(error)}")
            return FAILED
    return code


def _exit_on_swallowed_interrupts() -> None:
    """Exit at once on a Ctrl-C that Python would only print, as in a callback from Numba.

    Skipping the clean-up is safe, because files are written atomically.
    """
    excepthook = sys.excepthook
    unraisablehook = sys.unraisablehook

    def exit_if_interrupt(error_type: type[BaseException]) -> None:
        if issubclass(error_type, KeyboardInterrupt):
            console.say("interrupted")
            os._exit(INTERRUPTED)

    def on_uncaught(error_type: type[BaseException], *details: Any) -> None:
        exit_if_interrupt(error_type)
        excepthook(error_type, *details)

    def on_unraisable(event: Any) -> None:
        exit_if_interrupt(event.exc_type)
        unraisablehook(event)

    sys.excepthook, sys.unraisablehook = on_uncaught, on_unraisable


def _dispatch(argv: Sequence[str] | None) -> int:
    try:
        args = build_parser().parse_args(argv)
    except SystemExit:  # --help or --version has been printed
        return 0
    args.is_entry_point = argv is None
    return args.command(args) or 0
